// Signs in with the link at argv[2], and prints the verification example on each page named after it.
const launch = require("./browser.cjs");

(async () => {
  const [link, ...routes] = process.argv.slice(2);
  const [browser, examples] = [await launch(), []];
  for (const route of routes) {
    const page = await browser.newPage();
    page.setDefaultTimeout(90_000);
    await page.goto(link);
    await page.getByText("Webhooks in trouble").waitFor();
    await page.goto(link.replace(/#.*/, `#${route}`));
    examples.push(await page.locator("details pre").textContent());
  }
  console.log(JSON.stringify(examples));
  await browser.close();
})();
