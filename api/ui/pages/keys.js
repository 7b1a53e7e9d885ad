// For the admin: the keys that work for every app.
import { call, path } from "../api.js";
import { ask, checkbox, field, select, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { time } from "../format.js";
import { button, card, empty, heading, liveList, table, twoLines } from "../widgets.js";

const SCOPES = {
  publish: "Publish events",
  read: "See everything but secrets",
  manage: "Also change apps, webhooks and the catalogue, retry and erase",
};

function askKey(list) {
  const scope = ([name, meaning]) =>
    checkbox({ name: "scopes", value: name }, h("code", name), " ", h("span.muted", meaning));
  const fields = [
    field("Name", { name: "name", required: true, maxlength: 255 }, "Who or what it is for. The audit trail shows it."),
    h("fieldset.stack.snug", h("legend", "Scopes"), Object.entries(SCOPES).map(scope)),
    select("Expires in", "expires_in", { Never: "", "1 day": "1d", "30 days": "30d", "1 year": "365d" }),
  ];
  const submit = async (form) => {
    const key = { name: form.get("name"), scopes: form.getAll("scopes"), expires_in: form.get("expires_in") || null };
    const { token } = await call("POST", "/keys", key);
    await list.load();
    showOnce("Your key", "Copy it now: it is not shown again.", { Key: token });
  };
  ask({ title: "Add key", fields, confirm: "Create", submit });
}

export default async function (page) {
  const revoke = (key) =>
    ask({
      title: "Revoke this key?",
      text: `Whatever uses “${key.name}” is refused from now on, and so are the app tokens that it has made.`,
      confirm: "Revoke",
      style: "danger",
      submit: () => call("DELETE", path`/keys/${key.id}`).then(() => list.load()),
    });
  const columns = {
    Name: (key) => twoLines(key.name, h("code", key.id)),
    Scopes: (key) => key.scopes.join(", "),
    "Last used": (key) => (key.last_used_at ? time(key.last_used_at) : "Never"),
    Expires: (key) => (key.expires_at ? time(key.expires_at) : "Never"),
    Actions: (key) => button("Revoke", () => revoke(key), "danger"),
  };
  const render = (keys) =>
    keys.length > 0
      ? table(keys, columns)
      : empty("No keys yet", "Give each backend and each colleague a key, instead of the admin token.");
  const list = await liveList(page, "/keys", "keys", render, 10_000);
  return [
    heading(
      null,
      "Keys",
      "Each works for every app.",
      button("Add key", () => askKey(list), "primary"),
    ),
    card(null, null, list.element),
  ];
}
