// For the admin: the keys that work for every app.
import { send } from "../api.js";
import { hasSignIn } from "../brand.js";
import { ask, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { checkbox, field, group, select } from "../fields.js";
import { time } from "../format.js";
import { list, orRefusal, paging } from "../lists.js";
import { button, card, empty, heading, table, twoLines } from "../widgets.js";

const SCOPES = {
  publish: "Publish events",
  observe: "See what became of events, without payloads",
  read: "See everything but secrets",
  retry: "Retry, replay and skip deliveries",
  manage: "Read, retry, change apps, webhooks and the catalogue, and erase",
};

/** @param {Page} page */
function askKey(page) {
  const scopes = Object.entries(SCOPES).map(([name, meaning]) =>
    checkbox({ name: "scopes.listed", value: name }, h("code", name), " ", h("span.muted", meaning)),
  );
  const fields = () => [
    field("Name", { name: "name", required: true, maxlength: 255 }, "Who or what it is for. The audit trail shows it."),
    group("Scopes", "scopes", null, scopes),
    select("Expires in", { name: "expires_in" }, { Never: "", "1 day": "1d", "30 days": "30d", "1 year": "365d" }),
  ];
  const submit = async (/** @type {Form} */ form) => {
    const scopes = /** @type {Api["KeyScope"][]} */ (form.all("scopes.listed"));
    const wanted = { name: form.text("name"), scopes, expires_in: form.text("expires_in") || null };
    showOnce("Your key", "Copy it now: it is not shown again.", {
      Key: (await send("post", "/keys", {}, wanted)).token,
    });
    page.refresh();
  };
  ask({ title: "Add key", fields, confirm: "Create", submit });
}

/** @param {Page} page */
async function sessionsCard(page) {
  const { sessions, next_cursor } = await page.get("/sessions", { limit: 250 });
  const end = (/** @type {string} */ id) => send("delete", "/sessions/{id}", { id }).then(() => page.refresh());
  const rows = table(sessions, (session) => session.id, {
    Who: (session) => session.name,
    Scopes: (session) => session.scopes.join(", "),
    "Signed in": (session) => time(session.created_at),
    Ends: (session) => time(session.expires_at),
    Actions: (session) => button("End session", () => end(session.id), "danger"),
  });
  return card(
    "Staff",
    null,
    sessions.length > 0 ? rows : h("p.muted", "Nobody is signed in."),
    next_cursor && h("p.muted", "These are the newest 250."),
  );
}

/** @param {Page} page @returns {Promise<View>} */
export default async function (page) {
  const found = await page.get("/keys", paging(page)).catch(orRefusal);
  const staff = hasSignIn && (await sessionsCard(page));
  const revoke = (/** @type {Api["Key"]} */ { id, name }) =>
    ask({
      title: "Revoke this key?",
      text: `Whatever uses “${name}” is refused from now on, and so are the app tokens that it has made.`,
      confirm: "Revoke",
      style: "danger",
      submit: () => send("delete", "/keys/{id}", { id }).then(() => page.refresh()),
    });
  const rows = (/** @type {Api["KeyPage"]} */ { keys }) =>
    keys.length === 0
      ? empty("No keys yet", "Give each backend and each colleague a key, instead of the admin token.")
      : table(keys, (key) => key.id, {
          Name: (key) => twoLines(key.name, h("code", key.id)),
          Scopes: (key) => key.scopes.join(", "),
          "Last used": (key) => (key.last_used_at ? time(key.last_used_at) : "Never"),
          Expires: (key) => (key.expires_at ? time(key.expires_at) : "Never"),
          Actions: (key) => button("Revoke", () => revoke(key), "danger"),
        });
  const add = button("Add key", () => askKey(page), "primary");
  return () => [
    heading(null, "Keys", "Each works for every app.", add),
    card(null, null, list(page, found, rows)),
    staff,
  ];
}
