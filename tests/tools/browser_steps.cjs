// Opens argv[2], and takes the steps in argv[3], a list in JSON. Each is { follow: link }, { press: button },
// { fill: label, with: text }, { choose: label, with: option }, { click: text }, { see: text }, { lacks: text } or { downloaded: text }.
const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const launch = require("./browser.cjs");

(async () => {
  const browser = await launch();
  try {
    const [page, problems] = [await browser.newPage(), []];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => problems.push(error.message));
    const download = new Promise((resolve) => page.on("download", resolve));
    await page.goto(process.argv[2]);
    for (const step of JSON.parse(process.argv[3])) {
      if (step.follow) await page.getByRole("link", { name: step.follow }).first().click();
      if (step.press) await page.getByRole("button", { name: step.press, exact: true }).last().click();
      if (step.fill) await page.getByLabel(step.fill).filter({ visible: true }).last().fill(step.with);
      if (step.choose) await page.getByLabel(step.choose).last().selectOption({ label: step.with });
      if (step.click) await page.getByText(step.click, { exact: true }).filter({ visible: true }).first().click();
      if (step.see) await page.getByText(step.see).filter({ visible: true }).first().waitFor();
      if (step.lacks) assert.ok(!(await page.locator("body").textContent()).includes(step.lacks), step.lacks);
      if (step.downloaded) assert.ok(readFileSync(await (await download).path(), "utf8").includes(step.downloaded));
    }
    assert.deepEqual(problems, []);
  } finally {
    await browser.close();
  }
})();
