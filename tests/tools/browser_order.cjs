// Makes a webhook ordered in the portal, and frees two blocked keys there. argv[2] is JSON: the portal's link, a
// token that may publish, and the two keys. The receiver fails each key's first request.
const assert = require("node:assert/strict");
const launch = require("./browser.cjs");

const { portal, token, keys } = JSON.parse(process.argv[2]);

async function main(browser) {
  const [page, problems] = [await browser.newPage(), []];
  page.setDefaultTimeout(90_000);
  page.on("pageerror", (error) => problems.push(error.message));
  const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click();
  const see = (text) => page.getByText(text).first().waitFor();

  await page.goto(portal);
  await page.getByRole("link", { name: "/hook" }).click();
  await press("Edit");
  await page.getByLabel("one at a time, in order").check();
  await press("Save");
  await see("One at a time for each key");

  const events = keys.flatMap((key) =>
    [0, 1, 2].map((number) => ({ type: "a", ordering_key: key, data: [key, number] })),
  );
  const request = { method: "POST", headers: { authorization: `Bearer ${token}` }, body: JSON.stringify({ events }) };
  assert.equal((await fetch(new URL("/v1/apps/acme/events/batch", portal), request)).status, 202);
  await see("4 deliveries are waiting because earlier ones with the same ordering key have not gone yet");
  const [retried, skipped] = keys.map((key) => page.locator("tr", { hasText: key }));
  await retried.getByText("the receiver answered 500").waitFor();
  await skipped.waitFor();
  assert.equal(await page.locator("main img, main b").count(), 0);

  await press("Retry now", retried);
  await retried.waitFor({ state: "detached" });
  await press("Skip", skipped);
  await press("Skip", page.getByRole("dialog"));
  await page.getByText("Blocked keys").waitFor({ state: "detached" });
  assert.deepEqual(problems, []);
}

launch().then((browser) => main(browser).finally(() => browser.close()));
