// What the tests of the web pages have in common. A test's argv[2] is JSON with the API's `origin`, the admin's
// `token`, the `scenario` to run, and whatever that needs.
const assert = require("node:assert/strict");
const launch = require("./browser.cjs");

const given = JSON.parse(process.argv[2]);
const TIMEOUT_MS = 60_000;

/** `body` is an object, or JSON as text. */
async function api(method, path, body) {
  const request = { method, headers: { authorization: `Bearer ${given.token}` } };
  request.body = typeof body === "string" ? body : JSON.stringify(body);
  const response = await fetch(`${given.origin}/v1${path}`, request);
  const text = await response.text();
  assert.ok(response.ok, `${method} ${path}: ${text}`);
  return text && JSON.parse(text);
}

async function until(what, check) {
  for (const deadline = Date.now() + TIMEOUT_MS; ; await new Promise((resolve) => setTimeout(resolve, 100))) {
    const found = await check();
    if (found) return found;
    assert.ok(Date.now() < deadline, `timed out waiting for ${what}`);
  }
}

/** Adds a webhook, and its app if that is new. `route` is its path both in the API and in the pages. */
async function addWebhook(app, fields) {
  await api("PUT", `/apps/${app}`, {});
  const webhook = await api("POST", `/apps/${app}/webhooks`, fields);
  return { ...webhook, route: `/apps/${app}/webhooks/${webhook.id}` };
}

const deliveries = (webhook, status, count) =>
  until(`${count} ${status} deliveries`, async () => {
    const found = (await api("GET", `${webhook.route}/deliveries?status=${status}`)).deliveries;
    return found.length === count && found;
  });

/** Short names for what a user does on a page or in a frame. */
function userOf(page) {
  return {
    page,
    dialog: page.getByRole("dialog"),
    button: (name, within = page) => within.getByRole("button", { name, exact: true }),
    press: (name, within = page) => within.getByRole("button", { name, exact: true }).click(),
    follow: (name) => page.getByRole("link", { name }).first().click(),
    see: (text, within = page) => within.getByText(text).filter({ visible: true }).first().waitFor(),
    type: (label, text) => page.getByLabel(label, { exact: true }).last().fill(text),
    row: (text) => page.locator("tbody tr", { hasText: text }),
    async submit(name) {
      await page.getByRole("dialog").getByRole("button", { name, exact: true }).click();
      await page.getByRole("dialog").waitFor({ state: "detached" });
    },
  };
}

/** Runs the scenario that the arguments name. It gets a function that opens a tab, and what it returns is printed. */
async function run(scenarios) {
  const [browser, errors] = [await launch(), []];
  const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"] });
  context.setDefaultTimeout(TIMEOUT_MS);
  context.on("weberror", (error) => errors.push(error.error().stack));
  const open = async (route, token = given.token) => {
    const page = await context.newPage();
    await page.goto(
      route.startsWith("http") ? route : `${given.origin}/ui/#token=${token}&page=${encodeURIComponent(route)}`,
    );
    return userOf(page);
  };
  try {
    console.log((await scenarios[given.scenario](open)) ?? "");
    assert.deepEqual(errors, []);
  } catch (error) {
    for (const page of context.pages())
      console.error(page.url(), (await page.innerText("body")).slice(0, 2000), errors);
    throw error;
  } finally {
    await browser.close();
  }
}

module.exports = { given, api, until, addWebhook, deliveries, userOf, run };
