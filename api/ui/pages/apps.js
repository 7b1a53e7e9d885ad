// For operators: all apps.
import { call, path } from "../api.js";
import { ask, field, showOnce } from "../dialogs.js";
import { h } from "../dom.js";
import { time } from "../format.js";
import { attempt, button, card, empty, heading, link, liveList, table } from "../widgets.js";

function askApp(page) {
  const fields = [
    field("Id", { name: "id", required: true }, "Letters, digits, _ and -. Publishers name the app by it."),
    field("Name", { name: "name" }),
  ];
  const submit = async (form) => {
    const app = await call("POST", "/apps", { id: form.get("id").trim(), name: form.get("name") || undefined });
    await page.go(path`/apps/${app.id}`);
    showOnce("Client credentials", "They open this app's streams. The secret is not shown again.", {
      "Client id": app.client_id,
      "Client secret": app.client_secret,
    });
  };
  ask({ title: "Add app", fields, confirm: "Create", submit });
}

export default async function (page) {
  const columns = {
    Name: (app) => link(path`/apps/${app.id}`, app.name),
    Id: (app) => h("code", app.id),
    Format: (app) => app.profile,
    Created: (app) => time(app.created_at),
  };
  const render = (apps, { q }, { next_cursor }) => {
    if (apps.length > 0) return table(apps, columns);
    if (!q) return empty("No apps yet", "An app holds one customer's webhooks and events.");
    return empty(
      "No app found",
      next_cursor ? "Older apps have not been searched yet." : "None has that in its name or id.",
    );
  };
  const list = await liveList(page, "/apps", "apps", render, 10_000, page.query);
  const onsubmit = (event) => {
    event.preventDefault();
    const search = { q: form.q.value.trim() };
    page.setQuery(search);
    attempt(form, () => list.filter(search));
  };
  const box = {
    name: "q",
    type: "search",
    value: page.query.q,
    placeholder: "Name or id",
    "aria-label": "Find an app",
  };
  const form = h("form.inputs", { onsubmit }, h("input", box), h("button", "Search"));
  const system = h("p.muted", "To hear of failures, add a webhook to ", link("/apps/_system", "the system app"), ".");
  const add = page.mayWrite && button("Add app", () => askApp(page), "primary");
  return [heading(null, "Apps", null, add), card(null, null, form, list.element), system];
}
