// Adds a queue, a bus and a bucket in the portal, and gives AWS the policies that the form shows. argv[2] is JSON: the
// portal's link, the address of `aws_server.py`, and the queue's URL.
const assert = require("node:assert/strict");
const launch = require("./browser.cjs");

const { portal, aws, queue } = JSON.parse(process.argv[2]);

async function steer(route, parameters) {
  const response = await fetch(`${aws}/_test/${route}`, { method: "POST", body: JSON.stringify(parameters) });
  assert.equal(response.status, 200);
  return (await response.json()).result;
}

async function main(browser) {
  const [page, problems] = [await browser.newPage({ viewport: { width: 1100, height: 1400 } }), []];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => problems.push(error.message));
  const dialog = page.getByRole("dialog");
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  const see = (text) => page.getByText(text).first().waitFor();
  const type = (name, text) => dialog.getByLabel(name).first().fill(text);
  const policy = async (name) => JSON.parse(await dialog.getByRole("group", { name }).locator("pre").textContent());
  const resource = async () => (await policy("Permissions policy")).Statement[0].Resource;
  const begin = async (kind) => {
    await page.goto(portal);
    await press("Add webhook");
    await dialog.getByLabel("Deliver to").selectOption(kind);
  };
  const finishWithKey = async (name, Resource) => {
    await type("Region", "eu-west-1");
    const permissions = await policy("Permissions policy");
    if (Resource) Object.assign(permissions.Statement[0], { Resource });
    const key = await steer("create_user", { name, policy: permissions });
    await type("Access key id", key.AccessKeyId);
    await type("Secret access key", ` ${key.SecretAccessKey} `);
    await press("Create");
    await press("Done");
    await see(key.AccessKeyId);
  };

  await begin("sqs");
  await type("Queue URL", "https://sqs.cn-north-1.amazonaws.com.cn/111122223333/orders.fifo");
  assert.equal(await resource(), "arn:aws-cn:sqs:cn-north-1:111122223333:orders.fifo");
  assert.ok(await dialog.getByLabel("one at a time").isChecked());
  await type("Queue URL", queue);
  await finishWithKey("for-queue");

  await begin("s3");
  await type("Bucket URL", "https://my.logs.s3.eu-west-1.amazonaws.com/a b+c*/");
  assert.match(await resource(), /^arn:aws:s3:::my\.logs\/a b\+c\$\{\*\}\/\*$/);
  await type("Bucket URL", `${aws}/archive/in`);
  await finishWithKey("for-bucket");
  await press("Edit");
  await type("Description", "Kept");
  await press("Save");
  await dialog.waitFor({ state: "detached" });
  await press("Edit");
  await type("Bucket URL", "https://elsewhere.example.com/archive");
  await see("Saving removes the AWS credentials");
  await press("Cancel");

  await begin("eventbridge");
  await type("Endpoint URL", aws);
  await type("Region", "eu-west-1");
  await type("Event bus", "orders");
  await dialog.getByLabel("Sign in with").selectOption("role");
  const trust = await policy("Trust policy");
  await type("Role ARN", "orders");
  await press("Create");
  await see("“Role ARN” must be a role's ARN");
  await dialog.getByLabel("Sign in with").selectOption("key");
  assert.equal(await resource(), "arn:aws:events:eu-west-1:*:event-bus/orders");
  // moto cannot tell which bus a request is for, so it checks only the actions.
  await finishWithKey("for-bus", "*");

  assert.deepEqual(problems, []);
  console.log(JSON.stringify(trust));
}

launch().then((browser) => main(browser).finally(() => browser.close()));
