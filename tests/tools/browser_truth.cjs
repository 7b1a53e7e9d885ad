// The pages keep their place in the address, say only what is so, and show payloads as they are.
const assert = require("node:assert/strict");
const { given, api, until, addWebhook, deliveries, userOf, run } = require("./browser_pages.cjs");

const { failing, working, wordy, host } = given;
const portalToken = (app) => api("POST", `/apps/${app}/tokens`, { scopes: ["write"] });
const deadLetters = (count) =>
  until("dead letters", async () => (await api("GET", "/dead-letters")).dead_letters.length === count);

run({
  async address(open) {
    const webhook = await addWebhook("acme", { url: working });
    const events = Array.from({ length: 60 }, (_, number) => ({ type: "a.b", id: `e${number}`, data: number }));
    await api("POST", "/apps/acme/events/batch", { events });
    await until("the log", async () => (await api("GET", "/apps/acme/events?limit=100")).events.length === 60);
    const { page, press, see, type, follow, row, button } = await open("events", (await portalToken("acme")).token);
    await type("Type", "a.*");
    await press("Search");
    await page.waitForURL(/type=a/);
    await page.locator("main[aria-busy]").waitFor({ state: "detached" });
    await press("Older");
    await see("Page 2");
    await page.waitForFunction(() => document.activeElement.matches(".list"));
    assert.ok((await row("a.b").first().boundingBox()).y >= 0);
    const firstRow = await row("a.b").first().innerText();
    for (const comeBack of [() => page.goBack(), () => follow("← Events")]) {
      await follow("a.b");
      await see("What became of it");
      await comeBack();
      await see("Page 2");
    }
    await page.reload();
    await see("Page 2");
    assert.equal(await row("a.b").first().innerText(), firstRow);
    assert.equal(await page.getByLabel("Type").inputValue(), "a.*");

    const newTab = await open(`${given.origin}/ui/#${webhook.route}?status=failed`);
    await newTab.see("No failed deliveries");
    assert.equal(await button("Failed", newTab.page).getAttribute("aria-pressed"), "true");

    await newTab.press("Sign out");
    await see("You have signed out");
    const signedOut = await open(`${given.origin}/ui/#/dead-letters?reason=rejected`);
    await signedOut.type("Token", `${given.token}\u200b`);
    await signedOut.press("Sign in");
    await signedOut.see("a character that no token has");
    await signedOut.type("Token", given.token);
    await signedOut.press("Sign in");
    await signedOut.press("Replay in bulk");
    await signedOut.see("with the reason “Rejected”");
  },

  async many_apps(open) {
    const create = (number) => api("POST", "/apps", { id: `c${number}`, name: `Customer ${number} Ltd` });
    await create(0);
    for (let first = 1; first < 10_000; first += 500) {
      await Promise.all(Array.from({ length: 500 }, (_, index) => create(first + index)));
    }
    const { page, press, see } = await open(`${given.origin}/ui/#token=${given.token}`);
    await page.getByRole("link", { name: "Apps" }).click();
    for (const [text, answer] of [
      ["Customer 0 Ltd", "c0"],
      ["Nobody", "No app found"],
    ]) {
      await page.getByLabel("Find an app").fill(text);
      await press("Search");
      await see(answer);
    }
  },

  async slow_api(open) {
    for (const [app, name] of Object.entries({ one: "Northwind", two: "Contoso" })) {
      await addWebhook(app, { url: failing, retry_schedule: [] });
      await api("PATCH", `/apps/${app}`, { name });
      await api("POST", `/apps/${app}/events`, { type: `of.${app}`, data: 1 });
    }
    await deadLetters(2);
    const { page, press, see, type, row } = await open("/dead-letters");
    await row("Contoso").waitFor();
    const held = [];
    await page.route("**/v1/dead-letters?app=one*", (route) => held.push(route));
    await type("App", "northwind");
    await press("Search");
    const overtaken = await until("the first search", () => held[0]);
    await type("App", "Contoso");
    await press("Search");
    await row("of.one").waitFor({ state: "detached" });
    await overtaken.continue().catch(() => {});
    assert.equal(await row("of.two").count(), 1);

    await type("Type", "not a type");
    await press("Search");
    await see("“Type” must be");
    assert.equal(await page.locator("tbody tr").count(), 0);
    await page.goBack();
    await row("of.two").waitFor();
    await page.route("**/v1/**", (route) => route.abort());
    await see("Not up to date");
    await page.unrouteAll();
    await page.getByText("Not up to date").waitFor({ state: "detached" });
    await type("App", "Nobody Ltd");
    await press("Search");
    await see("No such app");
  },

  async health_and_replays(open) {
    const webhook = await addWebhook("acme", { url: failing, retry_schedule: ["1h", "1h"], ordered: true });
    for (const key of ["a", "b", "c"])
      await api("POST", "/apps/acme/events", { type: key, ordering_key: key, data: 1 });
    const [skipped] = await deliveries(webhook, "pending", 3);
    await api("PATCH", webhook.route, { url: working });
    await api("POST", "/apps/acme/events", { type: "free", ordering_key: "d", data: 1 });
    const { page, press, see, follow, submit, row, dialog } = await open(webhook.route);
    await see("3 keys blocked");

    await api("POST", `/apps/acme/deliveries/${skipped.id}/skip`);
    await row("Skipped").getByRole("link").click();
    await see("not made");
    assert.equal(await page.locator(".ladder .bad").count(), 1);

    await page.goBack();
    await deadLetters(1);
    await press("Replay failures");
    await see("This sends 3 deliveries", dialog);
    await see("can arrive after later events", dialog);
    await submit("Replay");
    await page.reload();
    await see("Replay finished: 3 queued");
    await deliveries(webhook, "succeeded", 4);
    await see("Healthy");

    await api("PATCH", webhook.route, { is_active: false, paused: true });
    await see("Disabled", page.locator(".facts"));
    await press("Enable");
    await press("Resume");
    await see("Healthy");
    await page.reload();
    await press("Do not send them");
    await page.getByText("Send missed events").waitFor({ state: "detached" });
    await follow("Replays");
    await row("Replay finished: 3 queued").waitFor();
  },

  async payloads(open) {
    const webhook = await addWebhook("acme", { url: wordy, profile: "github", events: ["order.*"] });
    const texts = ["<a>  <b/>\n </a>", "a] b] :-}", "", `it's a \\n \0 ${"x".repeat(140_000)}`];
    const { page, press, see, submit } = await open(webhook.route);
    await press("Send sample");
    assert.equal(await page.getByLabel("Type").inputValue(), "order.sample");
    await submit("Send");

    const numbers = '{"rate_limit":25000000000000000001,"progress":1.10}';
    await api("POST", "/apps/acme/events", `{"type":"order.a","id":"numbers","data":${numbers}}`);
    await deliveries(webhook, "succeeded", 1);
    await page.goto(`${given.origin}/ui/#/apps/acme/events/numbers`);
    await see(/"rate_limit": 25000000000000000001,\s+"progress": 1.10/);
    for (const [index, data] of texts.entries()) {
      await api("POST", "/apps/acme/events", { type: "order.a", data, data_content_type: "text/plain" });
      const [{ id }] = await deliveries(webhook, "succeeded", index + 2);
      await page.goto(`${given.origin}/ui/#/apps/acme/deliveries/${id}`);
      await page.reload();
      await see("Only its start is kept");
      const shown = await page.locator(".sides > :first-child pre").allTextContents();
      assert.equal(shown.slice(1).join(""), data);
      if (data === "") await see("The body is empty");
    }
    await press("Copy as curl");
    await see("Copied");
    return page.evaluate(() => navigator.clipboard.readText());
  },

  async frame(open) {
    await addWebhook("acme", { url: working });
    const { page } = await open(host);
    await page.emulateMedia({ colorScheme: "dark" });
    await page.exposeFunction("newToken", async () => (await portalToken("acme")).token);
    const first = await portalToken("acme");
    await page.evaluate((src) => {
      const frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { src, width: 900 }));
      addEventListener("message", async ({ data }) => {
        if (data.type === "hookladder:height") frame.height = data.height;
        else frame.contentWindow.postMessage({ type: "hookladder:token", token: await window.newToken() }, "*");
      });
    }, first.portal_url);
    const portal = userOf(page.frameLocator("iframe"));
    const scheme = () => portal.page.locator("html").evaluate((root) => getComputedStyle(root).colorScheme);
    const fits = () =>
      portal.page.locator("html").evaluate((root) => root.scrollHeight <= innerHeight && innerHeight > 500);
    await portal.follow(working);
    await until("the frame to grow", fits);
    assert.equal(await portal.page.locator(".brand, header button").count(), 0);
    assert.equal(await scheme(), "light");

    await portal.press("Edit");
    await portal.type("Description", "Outlives its token");
    await until("the frame to hold the dialog", fits);
    await api("DELETE", `/apps/acme/tokens/${first.id}`);
    await portal.submit("Save");
    await portal.see("Outlives its token");

    const link = `${(await portalToken("acme")).portal_url}&theme=dark&embedded=false&page=events`;
    await page.locator("iframe").evaluate((frame, src) => frame.setAttribute("src", src), link);
    await portal.see("No events");
    await portal.press("Sign out");
    await portal.see("You have signed out");
    assert.equal(await scheme(), "dark");
  },
});
