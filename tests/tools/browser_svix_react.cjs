// Runs svix-react's hooks on a page of ORIGIN: browser_svix_react.cjs ORIGIN API TOKEN RECEIVER
const assert = require("node:assert/strict");
const { buildSync } = require("esbuild");
const launch = require("./browser.cjs");

const [origin, api, token, receiver] = process.argv.slice(2);

async function main(page) {
  const entryPoints = [`${__dirname}/svix_react_page.mjs`];
  const bundle = buildSync({ entryPoints, bundle: true, write: false, nodePaths: [process.env.NODE_PATH] });
  await page.goto(origin);
  // The SDK expects the stand-in for `process` that bundlers such as webpack add.
  await page.addScriptTag({ content: "window.process = { env: {}, versions: {} }" });
  await page.addScriptTag({ content: bundle.outputFiles[0].text });
  await page.evaluate(([api, token]) => start(api, token), [api, token]);
  await page.waitForFunction(() => window.loaded && Object.values(loaded).every(({ data, error }) => data || error));
  const errors = await page.evaluate(() =>
    Object.entries(loaded).flatMap(([name, { error }]) => (error ? [`${name}: ${error}`] : [])),
  );
  assert.deepEqual(errors, []);
  const shown = await page.evaluate(() => [
    loaded.endpoints.data[0].url,
    loaded.stats.data.success,
    loaded.eventTypes.data[0].name,
  ]);
  assert.deepEqual(shown, [receiver, 1, "a.b"]);

  await page.evaluate(async (url) => {
    await loaded.secret.rotateSecret({});
    await loaded.headers.patchEndpointHeaders({ headers: { "x-team": "a" } });
    await functions.updateEndpoint({ url, uid: "first", description: "Changed" });
    await resend();
    form.url.setValue(url);
  }, receiver);
  await page.waitForFunction(() => form.url.value);
  assert.equal(await page.evaluate(async () => (await form.createEndpoint()).error?.toString()), undefined);
}

(async () => {
  const browser = await launch();
  await main(await browser.newPage()).finally(() => browser.close());
})();
