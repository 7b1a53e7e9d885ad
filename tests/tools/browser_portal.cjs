// Goes through the portal and the operator's view as a user would. argv[2] is JSON: the links, and
// the URL of a receiver that fails everything but test events and each event's second request.
const assert = require("node:assert/strict");
const launch = require("./browser.cjs");

const { portal, readOnly, admin, receiver, markup } = JSON.parse(process.argv[2]);

async function main(browser) {
  const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"] });
  const [page, problems] = [await context.newPage(), []];
  page.setDefaultTimeout(90_000);
  page.on("console", (message) => {
    if (["error", "warning"].includes(message.type())) problems.push(`${message.text()} at ${message.location().url}`);
  });
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(new URL(portal).origin) || problems.push(request.url()));
  const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click();
  const follow = (name) => page.getByRole("link", { name }).first().click();
  const see = (text) => page.getByText(text).first().waitFor();
  const dialog = (name) => page.getByRole("dialog", { name });
  const headers = { authorization: `Bearer ${admin.split("=")[1]}` };
  // A delivery shows as failed a moment before its dead letter is listed.
  const deadLetterListed = async () => {
    const list = () => fetch(new URL("/v1/dead-letters", portal), { headers }).then((answer) => answer.json());
    const deadline = Date.now() + 90_000;
    while ((await list()).dead_letters.length === 0) assert.ok(Date.now() < deadline, "no dead letter is listed");
  };
  const publish = async (id) => {
    const body = `{"type":"user.created","id":"${id}","data":{"big":9007199254740993,"name":${JSON.stringify(markup)}}}`;
    assert.equal((await fetch(new URL("/v1/apps/acme/events", portal), { method: "POST", headers, body })).status, 202);
  };
  const takeSecret = async () => {
    await press("Copy", dialog("Your signing secret"));
    await see("Copied");
    const secret = await page.evaluate(() => navigator.clipboard.readText());
    assert.equal(await dialog("Your signing secret").locator("pre").textContent(), secret);
    await press("Done");
    return secret;
  };

  await page.goto(portal);
  await see("No webhooks yet");
  assert.doesNotMatch(page.url(), /token/);
  await page.reload();
  await page.getByRole("button", { name: "Add webhook" }).press("Enter");
  await page.getByRole("textbox", { name: "URL" }).fill(receiver);
  await page.getByLabel("Description").fill(markup);
  await page.getByLabel("All events").uncheck();
  await press("Create");
  await see("Choose at least one");
  await page.getByRole("checkbox", { name: "user.created" }).check();
  await page.getByRole("textbox", { name: "URL" }).press("Enter");
  const first = await takeSecret();
  await see(markup);

  await press("Send test webhook");
  await see("Test delivered");
  await publish("one");
  await press("Failed");
  await follow("user.created");
  await see("Retries exhausted");
  await page.locator("pre", { hasText: markup }).first().waitFor();
  await see("9007199254740993");
  assert.equal(await page.locator("main img, main b").count(), 0);
  await deadLetterListed();
  await press("Retry now");
  await page.locator(".facts").getByText("Succeeded").waitFor();

  await follow(receiver);
  await press("Rotate secret");
  await press("Rotate");
  const second = await takeSecret();
  await publish("two");
  await page.locator("td").getByText("Failed").waitFor();
  await press("Replay failures");
  await press("Replay", dialog("Replay failures"));
  await see("Replay finished: 1 queued for delivery");

  await page.goto(admin);
  await see(receiver);
  await follow("Queues");
  await see("Waiting on each rung");
  await publish("three");
  await follow("Dead letters");
  await see("three");
  await press("Replay in bulk");
  await press("Replay", dialog("Replay dead letters"));
  await see("No dead letters");
  await follow("Catalogue");
  await see("Someone signed up");

  await page.goto(readOnly);
  await see("Webhooks");
  await page.getByRole("link", { name: "Dead letters" }).waitFor({ state: "detached" });
  await follow(receiver);
  await see("Deliveries");
  assert.equal(await page.getByRole("button", { name: /Delete|Edit|Rotate|Send|Replay|Pause/ }).count(), 0);

  await page.goto(portal);
  await page.setViewportSize({ width: 360, height: 700 });
  await page.getByRole("button", { name: "Add webhook" }).waitFor();
  await follow(receiver);
  const requests = [];
  page.on("request", (request) => requests.push(request));
  await press("Edit");
  await page.getByLabel("Description").fill("Billing");
  await press("Save");
  await see("Billing");
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  await press("Pause");
  await see("It is paused");
  await publish("held");
  await see("1 delivery is waiting because the webhook is paused, the oldest since");
  await press("Resume");
  await page.locator("tr", { hasText: "held" }).getByText("Failed").waitFor();

  await press("Disable");
  await see("Events are skipped while it is disabled");
  await press("Disable", dialog("Disable this webhook?"));
  await page.getByRole("button", { name: "Enable" }).waitFor();
  await publish("missed");
  const log = () => fetch(new URL("/v1/apps/acme/events", portal), { headers }).then((answer) => answer.text());
  const deadline = Date.now() + 90_000;
  while (!(await log()).includes("missed")) assert.ok(Date.now() < deadline, "the event is not logged");
  await press("Enable");
  await press("Send missed events");
  await see("Replay finished");
  await page.locator("tr", { hasText: "missed" }).waitFor();
  await page.getByRole("button", { name: "Disable" }).waitFor();
  await press("Delete");
  // A dialog pauses live updates, but one that is under way would find the webhook gone.
  await dialog("Delete this webhook?").waitFor();
  await Promise.all(requests.map((request) => request.response()));
  await press("Delete", dialog("Delete this webhook?"));
  await see("No webhooks yet");
  assert.deepEqual(problems, []);
  console.log(JSON.stringify({ first, second }));
}

launch().then((browser) => main(browser).finally(() => browser.close()));
