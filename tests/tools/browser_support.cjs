// A support engineer goes from an order number to a successful retry, and a customer edits a webhook's options.
// argv[2] is JSON: the links, and the markup that is in every field that someone else can write.
const assert = require("node:assert/strict");
const launch = require("./browser.cjs");

const { origin, key, admin, portal, revoked, receiver, markup } = JSON.parse(process.argv[2]);

async function main(browser) {
  const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"] });
  const [page, problems] = [await context.newPage(), []];
  page.setDefaultTimeout(90_000);
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
  const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click();
  const follow = (name, within = page) => within.getByRole("link", { name }).first().click();
  const see = (text) => page.getByText(text).first().waitFor();
  const row = (text) => page.locator("tr", { hasText: text }).first();
  const seeMarkupAsText = async (within = page.locator("main")) => {
    await within.getByText(markup).first().waitFor();
    assert.equal(await page.locator("main img, dialog img, b").count(), 0);
  };

  await page.goto(`${origin}/ui/`);
  await page.getByLabel("Token").fill(key);
  await press("Sign in");
  await seeMarkupAsText(row(receiver));
  assert.deepEqual(await page.locator("main h2").allTextContents(), [
    "Volume",
    "Success rate",
    "Latency",
    "Webhooks in trouble",
  ]);
  assert.equal(await page.getByRole("link", { name: "Keys" }).count(), 0);
  await follow("Dead letters");
  await row(receiver).waitFor();

  await follow("Apps");
  await page.getByLabel("Find an app").fill("northwind");
  await press("Search");
  await page.getByRole("button", { name: "Older" }).waitFor({ state: "detached" });
  await follow("Northwind");
  await seeMarkupAsText();
  await follow("Events");
  await page.getByLabel("Text").fill("NW-10442");
  await page.getByLabel("From").fill("2020-01-01T00:00");
  await press("Search");
  await page.locator("mark").waitFor();
  assert.equal(await page.locator("tbody tr").count(), 1);
  await see("The log begins at");
  await follow("order.paid");
  await row("Its event types, filters or channels left this event out").waitFor();
  await seeMarkupAsText();
  await follow("See 1 attempt", row("Failed"));
  await see(`POST ${receiver}`);
  await seeMarkupAsText(page.locator("pre", { hasText: "x-request-id" }));
  await page.locator("pre", { hasText: "NW-10442" }).waitFor();
  await press("Copy as curl");
  await see("Copied");
  const curl = await page.evaluate(() => navigator.clipboard.readText());
  await press("Retry now");
  await page.locator(".facts").getByText("Succeeded").waitFor();

  await follow(/^evt_/);
  await row("Succeeded").waitFor();
  await press("Erase payload");
  await press("Erase");
  await see("Its payload has been erased");

  await page.goto(portal);
  await page.getByRole("link", { name: "Apps" }).waitFor({ state: "detached" });
  await seeMarkupAsText(page.locator("header"));
  await page.waitForFunction(() => document.querySelector(".brand img").naturalWidth > 0);
  const add = page.getByRole("button", { name: "Add webhook" });
  assert.equal(await add.evaluate((button) => getComputedStyle(button).backgroundColor), "rgb(10, 125, 90)");
  await row("Events that pass its filters").waitFor();
  await follow(receiver);
  await press("Edit");
  await press("Add filter");
  await page.getByLabel("Event types").fill("order.*");
  await page.getByLabel("Field").fill("data.currency");
  await page.getByLabel("Values").fill(`EUR, ${markup}`);
  await press("Add header");
  await page.getByLabel("Header name").fill("X-Team");
  await press("Save");
  await see("Enter the value of X-Team");
  await page.getByLabel("Header value").fill("billing");
  await page.getByLabel("Requests a second").fill("2.5");
  await page.getByLabel("Waits between attempts").fill("90s, 1h");
  await press("Save");
  await see(`order.*: data.currency is one of "EUR", "${markup}"`);
  await see("2.5 requests a second");
  // Saving without a change must keep everything, the header's hidden value too.
  await press("Edit");
  await press("Save");
  await page.getByRole("dialog").waitFor({ state: "detached" });
  await press("Send sample");
  await press("Send");
  await see("Test delivered");
  await follow("Events");
  await row("Erased").waitFor();

  await page.goto(admin);
  await follow("Audit trail");
  await seeMarkupAsText(row("Rate limit"));
  await seeMarkupAsText(row("Event payload erased"));
  await follow("Keys");
  await press("Add key");
  await page.getByLabel("Name").fill("Shop backend");
  await page.getByLabel("Publish events").check();
  await press("Create");
  await see("hlk.key_");
  await press("Done");
  await seeMarkupAsText();
  await press("Revoke", row("Shop backend"));
  await press("Revoke", page.getByRole("dialog"));
  await row("Shop backend").waitFor({ state: "detached" });
  assert.deepEqual(problems, []);

  await page.goto(revoked);
  await see("open it again");
  await page.reload();
  await see("This link has expired");
  assert.equal(await page.getByLabel("Token").count(), 0);
  console.log(curl);
}

launch().then((browser) => main(browser).finally(() => browser.close()));
