// For operators: an app's portal links and other tokens.
import { send } from "../api.js";
import { ask, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { checkbox, field, select } from "../fields.js";
import { time } from "../format.js";
import { list, orRefusal, paging } from "../lists.js";
import { appHeading, button, card, empty, table, twoLines } from "../widgets.js";

/** @param {Page} page @param {string} app */
export function askPortalLink(page, app) {
  const fields = () => [
    field("For", { name: "name", maxlength: 255 }, "Who gets it. The audit trail shows this beside their changes."),
    select("May", { name: "scopes" }, { "Manage webhooks": "write", "Only look": "read", "Not use the portal": "" }),
    checkbox({ name: "scopes", value: "publish" }, "May also publish this app's events"),
    checkbox({ name: "scopes", value: "stream" }, "May also stream them"),
    select(
      "Expires in",
      { name: "expires_in" },
      { "1 hour": "1h", "1 day": "1d", ...(!page.isStaff && { "30 days": "30d", Never: "" }) },
    ),
  ];
  const submit = async (/** @type {Form} */ form) => {
    const scopes = /** @type {Api["Scope"][]} */ (form.all("scopes").filter(Boolean));
    const wanted = { name: form.text("name") || null, scopes, expires_in: form.text("expires_in") || null };
    const { portal_url, token } = await send("post", "/apps/{app}/tokens", { app }, wanted);
    const values = { Link: portal_url, Token: (!portal_url || scopes.length > 1) && token ? token : null };
    showOnce("Portal link", "Anyone who has it can use it, until it expires or you revoke it.", values);
    page.refresh();
  };
  ask({ title: "Share this app's portal", fields, confirm: "Create link", submit });
}

/** @param {Page} page @param {string} app @returns {Promise<View>} */
export default async function (page, app) {
  const [record, found] = await Promise.all([
    page.get("/apps/{app}", { app }),
    page.get("/apps/{app}/tokens", { app, ...paging(page) }).catch(orRefusal),
  ]);
  const revoke = (/** @type {Api["Token"]} */ { id, name }) =>
    ask({
      title: "Revoke this link?",
      text: `The link “${name ?? id}” stops working at once.`,
      confirm: "Revoke",
      style: "danger",
      submit: () => send("delete", "/apps/{app}/tokens/{id}", { app, id }).then(() => page.refresh()),
    });
  const rows = (/** @type {Api["TokenPage"]} */ { tokens }) =>
    tokens.length === 0
      ? empty("No links", "Each portal link and app token is listed here until it expires.")
      : table(tokens, (token) => token.id, {
          For: (token) => twoLines(token.name ?? "Not named", h("code", token.id)),
          Scopes: (token) => token.scopes.join(", "),
          Created: (token) => time(token.created_at),
          Expires: (token) => (token.expires_at ? time(token.expires_at) : "Never"),
          Actions: page.mayWrite && ((token) => button("Revoke", () => revoke(token), "danger")),
        });
  const add = page.mayWrite && button("Portal link", () => askPortalLink(page, app), "primary");
  return () => [appHeading(page, record, "Links", add), card(null, null, list(page, found, rows))];
}
