// Follows docs/tutorial.md from top to bottom. Its arguments are the `hookladder` binary, and two free ports to use in
// place of the backend's and the receiver's.
//
// The page itself says what to do:
// - An `sh` block is typed into the terminal that the text named last, after Ctrl-C if its paragraph asks for that.
// - The lines of a `text` block must then appear in that terminal, in order. `…` matches anything.
// - A `python` block must be a quotation from one of the tutorial's programs.
// - A numbered list is done in Chromium, by the function in PORTAL_STEPS. It must use just the labels that are in bold.
const assert = require("node:assert/strict");
const { mkdtempSync, readFileSync, rmSync } = require("node:fs");
const { tmpdir } = require("node:os");
const { join, resolve } = require("node:path");
const launch = require("./browser.cjs");
const Terminal = require("./terminal.cjs");

const [binary, backendPort, receiverPort] = process.argv.slice(2);
const root = join(__dirname, "../..");
const read = (path) => readFileSync(join(root, path), "utf8");
const withoutIndentation = (text) => text.replace(/^ +/gm, "");
const programs = withoutIndentation(read("examples/tutorial/invoicing.py") + read("examples/tutorial/receiver.py"));
const tutorial = read("docs/tutorial.md").replace(/\b848[01]\b/g, (port) =>
  port === "8480" ? backendPort : receiverPort,
);

/** By heading. `label` checks a label against the list, and `urls` are the addresses in the list. */
const PORTAL_STEPS = {
  async "Let the customer add a webhook"({ page, tab, urls, label, press, see }) {
    await tab.goto(urls[0]);
    await see("No webhooks yet");
    await press("Add webhook");
    await page.getByLabel(label("URL")).first().fill(urls[1]);
    await page.getByLabel(label("All events")).uncheck();
    await page.getByRole("checkbox", { name: label("invoice.paid") }).check();
    await press("Create");
    const dialog = page.getByRole("dialog", { name: label("Your signing secret") });
    await press("Copy", dialog);
    await page.getByText("Copied").first().waitFor();
    await press("Done", dialog);
  },

  async "Start the customer's server"({ press, see }) {
    await press("Send sample");
    await press("Send");
    await see("Test delivered");
  },

  async "Fix it in the portal"({ page, urls, label, press, see }) {
    const row = page.locator("tr", { hasText: "invoice-1002-paid" });
    const openDelivery = () => row.getByRole("link", { name: label("invoice.paid") }).click();
    const facts = page.locator(".facts");
    const goBack = () => page.locator("html").evaluate(() => history.back());
    await see("Failing", facts);
    await see("Deliveries");
    await see("Pending", row);
    await openDelivery();
    await see("Attempts");
    await page.getByText("HTTP 404").first().waitFor();
    await page.getByText("Webhooks go to /billing/webhooks").first().waitFor();

    await goBack();
    await press("Edit");
    await page.getByLabel(label("URL")).first().fill(urls[0]);
    await press("Save");
    await page.getByRole("heading", { name: urls[0] }).waitFor();
    await openDelivery();
    await press("Retry now");
    await see("Succeeded", page.locator(".facts dd"));
    await goBack();
    await see("Healthy", facts);
  },
};

async function followList(tab, heading, list) {
  const page = tab.frameLocator("iframe");
  const [inBold, used] = [new Set(list.match(/(?<=\*\*)\w[^*]*(?=\*\*)/g)), new Set()];
  const label = (text) => {
    assert.ok(inBold.has(text), `"${heading}" does not mention **${text}**`);
    used.add(text);
    return text;
  };
  const press = (name, within = page) => within.getByRole("button", { name: label(name), exact: true }).click();
  const see = (text, within = page) => within.getByText(label(text)).first().waitFor();
  await PORTAL_STEPS[heading]({ page, tab, urls: list.match(/http:[^`>]+/g), label, press, see });
  assert.deepEqual(used, inBold);
}

/** Puts in the values that a reader would copy, and runs the binary under test in place of a new build. */
async function fillIn(commands, terminals, page) {
  const copied = (terminal, pattern) => terminals[terminal].output.match(pattern)[0];
  const secret = commands.includes("whsec_…") && (await page.evaluate(() => navigator.clipboard.readText()));
  return commands
    .replace(/^scripts\/dev\b/m, '"$BINARY" dev --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0')
    .replace(/^export HOOKLADDER_URL=.*/m, () => copied(1, /export HOOKLADDER_URL=.*/))
    .replace("hlk.…", () => copied(2, /hlk\.[^"]+/))
    .replace("whsec_…", () => secret);
}

const patternOf = (line) =>
  line
    .replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")
    .replaceAll("…", ".+")
    .replaceAll(":8470", ":\\d+");

async function followTutorial(terminals, page) {
  let heading, paragraph, terminal;
  // Each part is a fenced block, or else lines up to an empty one.
  for (const [part, language, code] of tutorial.matchAll(/```(\w+)\n([\s\S]*?)\n```|.+(?:\n.+)*/g)) {
    if (language === "sh") {
      if (paragraph.includes("press Ctrl-C")) terminal.pressCtrlC();
      terminal.type(await fillIn(code, terminals, page));
    } else if (language === "text") {
      for (const line of code.split("\n")) await terminal.waitForLine(patternOf(line));
    } else if (language === "python") {
      assert.ok(programs.includes(withoutIndentation(code)), `This is not in examples/tutorial:\n${code}`);
    } else if (part.startsWith("#")) {
      heading = part.replace(/^[#\d. ]+/, "");
    } else if (part.startsWith("1. ")) {
      await followList(page, heading, part);
    } else {
      paragraph = part.replaceAll("\n", " ");
      terminal = terminals[paragraph.match(/(?<=terminal )\d/gi)?.at(-1)] ?? terminal;
    }
  }
}

async function checkOutcome(terminals) {
  const [, url, token] = terminals[1].output.match(/HOOKLADDER_URL=(\S+) HOOKLADDER_TOKEN='(.+)'/);
  const headers = { authorization: `Bearer ${token}` };
  const get = async (path) => (await fetch(`${url}/v1${path}`, { headers })).json();

  const [webhook] = (await get("/apps/acme/webhooks")).webhooks;
  assert.deepEqual(webhook.events, ["invoice.paid"]);
  // The list comes from the database, which is a moment behind the receiver.
  const deadline = Date.now() + 60_000;
  let deliveries;
  do {
    ({ deliveries } = await get(`/apps/acme/webhooks/${webhook.id}/deliveries`));
  } while (deliveries.some(({ status }) => status === "pending") && Date.now() < deadline);
  assert.deepEqual(
    deliveries.map((delivery) => `${delivery.event_id} ${delivery.status}`),
    ["invoice-1002-paid succeeded", "invoice-1001-paid succeeded"],
  );
  assert.ok(deliveries[0].attempt_count > 1);
  assert.equal(deliveries[1].attempt_count, 1);
  assert.match(JSON.stringify(await get("/audit?app=acme")), /Invoicing backend/, "the backend did not use its key");

  const unsigned = { "webhook-id": "a", "webhook-timestamp": `${Math.floor(Date.now() / 1000)}` };
  const request = { method: "POST", headers: { ...unsigned, "webhook-signature": "v1,AAAA" }, body: "{}" };
  assert.equal((await fetch(webhook.url, request)).status, 401);
}

async function main(browser) {
  const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"] });
  const [page, problems] = [await context.newPage(), []];
  page.setDefaultTimeout(90_000);
  page.on("pageerror", (error) => problems.push(error.message));

  // A reader has no settings. HOOKLADDER_DEV_* only says where RabbitMQ and Redis are installed.
  const inherited = Object.entries(process.env).filter(([name]) => !/^(HOOKLADDER_(?!DEV_)|OTEL_)/.test(name));
  const state = mkdtempSync(join(tmpdir(), "tutorial-"));
  const env = { ...Object.fromEntries(inherited), BINARY: resolve(binary), XDG_STATE_HOME: state, no_proxy: "*" };
  const terminals = Object.fromEntries([1, 2, 3, 4].map((number) => [number, new Terminal(root, env)]));
  try {
    await followTutorial(terminals, page);
    await checkOutcome(terminals);
    assert.deepEqual(problems, []);
  } finally {
    await Promise.all(Object.values(terminals).map((terminal) => terminal.close()));
    rmSync(state, { recursive: true, force: true });
  }
}

launch().then((browser) => main(browser).finally(() => browser.close()));
