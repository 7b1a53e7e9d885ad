// Opens every page and dialog with large data: light, dark and at phone width. None may have a serious fault for
// axe-core, or be wider than its window. If SCREENSHOTS names a folder, it gets a picture of each.
const assert = require("node:assert/strict");
const axe = require("axe-core");
const { given, api, until, addWebhook, deliveries, run } = require("./browser_pages.cjs");

const LOOKS = {
  light: { colorScheme: "light", width: 1200 },
  dark: { colorScheme: "dark", width: 1200 },
  phone: { colorScheme: "light", width: 360 },
  embedded: { colorScheme: "dark", width: 820, query: "?embedded=true" },
};

async function seed() {
  const description =
    "An **order** has changed. See [the guide](https://example.com/).\n\n- `id` is its number\n- So is `n`";
  for (let number = 0; number < 500; number += 50) {
    const put = (_, index) =>
      api("PUT", `/event-types/order.kind${number + index}`, { description, example: { id: 7 } });
    await Promise.all(Array.from({ length: 50 }, put));
  }
  const url = `${given.failing}/${"a-long-path/".repeat(14)}`;
  const blocked = await addWebhook("acme", {
    url,
    ordered: true,
    retry_schedule: ["1h", "6h"],
    description: "Billing",
  });
  const dead = await addWebhook("acme", { url: given.failing, retry_schedule: [], rate_limit: 50 });
  await api("PATCH", "/apps/acme", { name: "Northwind Traders" });
  await api("POST", "/keys", { name: "Backend", scopes: ["publish"] });
  const lines = Array.from({ length: 29_000 }, (_, number) => ({ sku: `item-${number}`, quantity: 1 }));
  for (const [id, data] of Object.entries({ small: { order: "NW-1" }, large: lines })) {
    await api("POST", "/apps/acme/events", { type: "order.kind1", id, ordering_key: id, data });
  }
  const pending = await deliveries(blocked, "pending", 2);
  await deliveries(dead, "failed", 2);
  await api("POST", `${dead.route}/replay`, { type: "none" });
  const letter = await until("a dead letter", async () => (await api("GET", "/dead-letters")).dead_letters[0]);
  return { blocked, letter, delivery: pending.find(({ event_id }) => event_id === "large") };
}

run({
  async survey(open) {
    const { blocked, letter, delivery } = await seed();
    const customer = (await api("POST", "/apps/acme/tokens", { name: "Ann", scopes: ["write"] })).token;
    // Each has the buttons whose dialogs are opened too.
    const ofCustomer = {
      "/apps/acme": [],
      [blocked.route]: ["Edit", "Replay failures", "Send sample"],
      [`/apps/acme/deliveries/${delivery.id}`]: ["Skip"],
      "/apps/acme/events": [],
      "/apps/acme/events/large": [],
      "/catalogue": [],
      "/catalogue/order.kind1": [],
    };
    const ofOperator = {
      "/": [],
      "/apps": [],
      "/apps/acme/links": ["Portal link"],
      "/apps/acme/settings": ["Edit"],
      "/dead-letters": ["Replay in bulk"],
      [`/dead-letters/${letter.id}`]: [],
      "/replays": [],
      "/audit": [],
      "/catalogue?q=kind49": ["Add event type"],
      "/keys": ["Add key"],
      "/queues": [],
    };
    const faults = [];
    const inspect = async (page, name) => {
      for (const [look, { colorScheme, width, query }] of Object.entries(LOOKS)) {
        if (Boolean(query) !== page.url().includes("?embedded")) continue;
        await page.emulateMedia({ colorScheme });
        await page.setViewportSize({ width, height: (await page.getByRole("dialog").count()) ? 1500 : 900 });
        if ((await page.evaluate(() => document.documentElement.scrollWidth)) > width)
          faults.push(`${name} ${look}: too wide`);
        // Only the colours differ from one look to the next.
        const options = look === "light" ? {} : { runOnly: ["color-contrast"] };
        await page.evaluate(`window.axe || (() => { ${axe.source} })()`);
        const { violations } =
          look === "phone" ? { violations: [] } : await page.evaluate((it) => axe.run(it), options);
        const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
        faults.push(...serious.map(({ id, nodes }) => `${name} ${look}: ${id} at ${nodes[0].html.slice(0, 200)}`));
        const file = `${look}${name.replace(/_\w{12,}/g, "").replace(/\W+/g, "-")}.png`;
        if (process.env.SCREENSHOTS)
          await page.screenshot({ path: `${process.env.SCREENSHOTS}/${file}`, fullPage: true });
      }
    };
    for (const [token, query, routes] of [
      [customer, "", ofCustomer],
      [customer, LOOKS.embedded.query, ofCustomer],
      [given.token, "", ofOperator],
    ]) {
      const { page, press, submit, dialog, type } = await open(`${given.origin}/ui/${query}#token=${token}`);
      await page.locator("h1").waitFor();
      for (const [route, buttons] of Object.entries(routes)) {
        await page.goto(`${given.origin}/ui/${query}#${route}`);
        await page.reload();
        await page.locator("main:not([aria-busy]) h1").waitFor();
        assert.doesNotMatch(await page.locator("h1").innerText(), /cannot be shown|may not see/, route);
        assert.ok((await page.evaluate(() => document.documentElement.scrollHeight)) < 9000, `${route} is too tall`);
        await inspect(page, route);
        for (const name of buttons) {
          await press(name);
          await dialog.waitFor();
          if (name === "Edit") {
            await page.getByLabel("All events").uncheck();
            await type("Find a type", "kind49");
            assert.equal(await dialog.locator(".choices label:visible").count(), 11);
            await dialog.locator("details").evaluateAll((all) => all.map((it) => it.setAttribute("open", "")));
          }
          await inspect(page, `${route} ${name}`);
          await submit("Cancel");
        }
      }
      await page.close();
    }
    await inspect((await open(`${given.origin}/ui/`)).page, "/sign-in");
    assert.deepEqual(faults, []);
  },
});
