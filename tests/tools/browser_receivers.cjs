// Gives a webhook a template, a key pair, the challenge and credentials, in the portal. argv[2] is JSON: the portal's
// link, and a certificate with its key.
const assert = require("node:assert/strict");
const launch = require("./browser.cjs");

const { portal, certificate, key } = JSON.parse(process.argv[2]);
const MARKUP = "<img src=x onerror=alert(1)>";

async function main(browser) {
  const [page, problems] = [await browser.newPage(), []];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => problems.push(error.message));
  const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click();
  const see = (text, within = page) => within.getByText(text).first().waitFor();
  const [dialog, preview] = [page.getByRole("dialog"), page.getByRole("status", { name: "Preview" })];
  const type = (name, text) => dialog.getByRole("textbox", { name }).first().fill(text);
  const save = async () => {
    await press("Save");
    await dialog.waitFor({ state: "detached" });
  };

  await page.goto(portal);
  await page.getByRole("link", { name: "127.0.0.1" }).click();
  await press("Edit");
  await dialog.getByText("Body", { exact: true }).click();
  await page.getByLabel("What to send").selectOption("preset:discord");
  await see("allowed_mentions", preview);
  await page.getByLabel("What to send").selectOption("own");
  await type("Template", "\n{{ data. }}");
  await see("line 2", preview);
  await type("Template", "[{{ data.id }}]");
  await type("Sample event", JSON.stringify({ type: "a", data: { id: MARKUP } }));
  await see(MARKUP, preview);
  assert.equal(await page.locator("dialog img").count(), 0);

  await dialog.getByText("Authentication").click();
  await page.getByLabel("Also sign with a key pair").check();
  await page.getByLabel("Hold deliveries until").check();
  await save();
  await see("Not verified");
  await press("Verify now");
  await page.getByText("Verified", { exact: true }).waitFor();
  await press("Rotate key pair");
  await press("Rotate", dialog);
  await page.getByText("whpk_").nth(1).waitFor();

  await press("Edit");
  await type("URL", "https://localhost:1/");
  await type("Token URL", "https://localhost:1/token");
  await type("Client id", MARKUP);
  await page.getByLabel("Client secret").fill("hush");
  await page.getByLabel("Where to send the id and secret").selectOption("body");
  await type("Client certificate", certificate);
  await type("Its private key", key);
  await save();
  await see("Expires soon");
  await see(`${MARKUP} at https://localhost:1/token`);

  // Saving again, without the secret and the key, keeps both.
  await press("Edit");
  await type("Description", "Kept");
  await save();
  await see("Kept");
  assert.equal(await page.locator("main img").count(), 0);
  assert.deepEqual(problems, []);
}

launch().then((browser) => main(browser).finally(() => browser.close()));
