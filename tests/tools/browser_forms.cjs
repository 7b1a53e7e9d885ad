// Forms keep what is stored, and an action happens once and to the row that was meant.
const assert = require("node:assert/strict");
const { given, api, until, addWebhook, deliveries, run } = require("./browser_pages.cjs");

const { certificate, key, failing, working } = given;

/** The next POST reaches the server, but its answer does not come back. */
async function loseNextAnswer(page) {
  let isLost = false;
  await page.route("**/v1/**", async (route) => {
    if (isLost || route.request().method() !== "POST") return route.fallback();
    isLost = true;
    await route.fetch();
    await route.abort();
  });
}

run({
  async two_tabs(open) {
    const webhook = await addWebhook("acme", { url: "https://localhost:1/", headers: { "X-Team": "a" } });
    const { token } = await api("POST", "/apps/acme/tokens", { scopes: ["write"] });
    const [first, second] = [await open(`webhooks/${webhook.id}`, token), await open(webhook.route)];
    await first.press("Edit");
    await first.type("Description", "Only this");
    await second.press("Edit");
    await second.dialog.getByText("Authentication").click();
    await second.type("Client certificate", certificate);
    await second.type("Its private key", key);
    await second.type("Token URL", "https://localhost:1/token");
    await second.type("Client id", "id");
    await second.type("Client secret", "hush");
    await second.submit("Save");
    await first.submit("Save");
    const saved = await api("GET", webhook.route);
    assert.deepEqual([saved.description, saved.oauth2.client_id, saved.header_names], ["Only this", "id", ["X-Team"]]);
    assert.ok(saved.tls.client_certificate);

    await first.press("Edit");
    await first.type("Token URL", "https://localhost:2/token");
    await first.type("Client secret", "hush");
    await first.see("Saving removes the client certificate");
    await first.submit("Save");
    await first.see("saving has removed the client certificate");
  },

  async mistakes(open) {
    await api("PUT", "/apps/acme", { webhook_rate_limit: 7 });
    const { page, dialog, press, see, type, submit } = await open("/apps/acme");
    const refused = async (text) => {
      await press("Create");
      await see(text, dialog.locator(".field"));
    };
    await press("Add webhook");
    await type("URL", "ftp://localhost/");
    await refused("“URL”");
    await type("URL", working);
    await page.keyboard.press("Escape");
    await page.keyboard.press("Escape");
    await see("Press Cancel to discard");

    await dialog.getByText("Filters, headers and limits").click();
    await type("Requests at once", "0");
    await dialog.getByText("Filters, headers and limits").click();
    await refused("greater than or equal to 1");
    await type("Requests at once", "");
    await press("Add filter");
    await type("Field", "data.total");
    for (const [values, problem] of [
      ["1, 2,", "A value is missing"],
      ["'EUR'", "straight double quotes"],
    ]) {
      await type("Values", values);
      await refused(problem);
    }
    await type("Values", "9007199254740993");
    for (const name of ["X-Team", "x-team"]) {
      await press("Add header");
      await type("Header name", name);
      await type("Header value", "a");
    }
    await refused("is there twice");
    await type("Header name", "X-Other");
    await type("Waits between attempts", "1 min, 5 min");
    await dialog.getByText("Body", { exact: true }).click();
    await page.getByLabel("What to send").selectOption("own");
    await page.getByRole("textbox", { name: "Template" }).fill(" ");
    await refused("Write a template");
    await page.getByLabel("What to send").selectOption("");
    await dialog.getByText("Authentication").click();
    await type("Client id", "id");
    await refused("Enter the token URL");
    await type("Client id", "");
    await press("Create");
    await submit("Done");
    await see("data.total is one of 9007199254740993");
    const [{ rate_limit, retry_schedule, header_names }] = (await api("GET", "/apps/acme/webhooks")).webhooks;
    assert.deepEqual([rate_limit, retry_schedule, header_names.length], [7, [60, 300], 2]);
  },

  async lost_answers(open) {
    await api("PUT", "/apps/acme", {});
    const { page, press, see, type, follow, submit, button } = await open("/apps/acme");
    await press("Add webhook");
    await type("URL", working);
    await loseNextAnswer(page);
    await press("Create");
    await see("It may have gone through");
    await press("Create");
    await see("whsec_");
    await submit("Done");
    const { webhooks } = await api("GET", "/apps/acme/webhooks");
    assert.equal(webhooks.length, 1);

    await api("POST", "/apps/acme/events", { type: "done", data: 1 });
    await deliveries({ route: `/apps/acme/webhooks/${webhooks[0].id}` }, "succeeded", 1);
    await follow("done");
    await press("Send again");
    await see("The receiver gets it a second time");
    await submit("Cancel");

    const webhook = await addWebhook("other", { url: failing, retry_schedule: ["1h"] });
    await api("POST", "/apps/other/events", { type: "a", data: 1 });
    const [{ id }] = await deliveries(webhook, "pending", 1);
    await page.goto(`${given.origin}/ui/#/apps/other/deliveries/${id}`);
    await button("Retry now").dblclick({ delay: 150 });
    await page.locator("details.attempt").nth(1).waitFor();
    assert.equal((await api("GET", "/audit?action=delivery.retried")).entries.length, 1);

    await follow("Keys");
    await press("Add key");
    await type("Name", "Backend");
    await page.getByLabel("Publish events").check();
    await page.route("**/v1/keys?*", (route) => route.abort());
    await press("Create");
    await see("hlk.key_");
  },

  async keyboard(open) {
    const webhook = await addWebhook("acme", { url: failing, ordered: true, retry_schedule: ["1h"] });
    for (const [index, name] of ["first", "second", "third", "fourth"].entries()) {
      await api("POST", "/apps/acme/events", { type: "a", id: `event-${name}`, ordering_key: `key-${name}`, data: 1 });
      await deliveries(webhook, "pending", index + 1);
    }
    const blockers = async () => (await api("GET", `${webhook.route}/blocked-keys`)).blocked_keys;
    const { page, row, button, see, dialog } = await open(webhook.route);
    const tabTo = (target) =>
      until("the focus", async () => {
        await page.keyboard.press("Tab");
        return target.evaluate((element) => element === document.activeElement);
      });
    await tabTo(button("Skip", row("key-third")));
    await api("POST", `/apps/acme/deliveries/${(await blockers())[0].delivery_id}/skip`);
    await row("key-first").waitFor({ state: "detached" });
    await page.keyboard.press("Enter");
    await see("key-third", dialog);
    await see("event-third", dialog);
    await tabTo(button("Skip", dialog));
    await page.keyboard.press("Enter");
    await row("key-third").waitFor({ state: "detached" });
    await dialog.waitFor({ state: "detached" });
    assert.notEqual(await page.evaluate(() => document.activeElement.tagName), "BUTTON");
    assert.deepEqual(
      (await blockers()).map(({ delivery }) => delivery.ordering_key),
      ["key-second", "key-fourth"],
    );
  },

  async operator(open) {
    await api("PUT", "/apps/acme", { name: " " });
    const { page, press, see, type, follow, submit, row, dialog } = await open("/apps");
    await follow("acme");
    await follow("Settings");
    await press("Edit");
    await type("Name", "Acme Ltd");
    await submit("Save");
    await page.getByRole("heading", { name: "Acme Ltd" }).waitFor();

    await follow("Links");
    await press("Portal link");
    await type("For", "Ann");
    await press("Create link");
    await see("#token=hlt.acme");
    await submit("Done");
    await press("Revoke", row("Ann"));
    await submit("Revoke");
    await see("No links");

    await follow("Audit trail");
    await type("Action", "token.*");
    await press("Search");
    await row("App updated").waitFor({ state: "detached" });
    assert.equal(await row("Token").count(), 2);

    await follow("Catalogue");
    await press("Add event type");
    await type("Type", "order.paid");
    await type("Example", "{");
    await press("Create");
    await see("This is not JSON");
    await type("Example", '{"total": 1}');
    await submit("Create");
    await press("Edit");
    await api("PUT", "/event-types/order.paid", { example: { total: 2 }, redact: ["card"] });
    await page.getByRole("textbox", { name: "Description" }).fill("It is **paid**.");
    await submit("Save");
    await see("paid", page.locator("strong"));
    const [{ example, redact }] = (await api("GET", "/event-types")).event_types;
    assert.deepEqual([example, redact], [{ total: 2 }, ["card"]]);
    await press("Delete");
    await submit("Delete");
    await see("No event types yet");

    await page.goto(`${given.origin}/ui/#/apps/acme/settings`);
    await press("Delete");
    await dialog.getByRole("textbox").fill("acme");
    await submit("Delete");
    await see("No apps yet");
  },
});
