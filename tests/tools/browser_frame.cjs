// Opens the page at argv[2], which frames the portal, and prints whether the portal shows.
const launch = require("./browser.cjs");

(async () => {
  const browser = await launch();
  const page = await browser.newPage();
  const refused = page.waitForEvent("console", {
    predicate: (message) => message.text().includes("frame-ancestors"),
    timeout: 90_000,
  });
  const shown = page.frameLocator("iframe").getByText("No webhooks yet").waitFor({ timeout: 90_000 });
  await page.goto(process.argv[2]);
  console.log(await Promise.any([refused.then(() => "refused"), shown.then(() => "shown")]));
  await browser.close();
})();
