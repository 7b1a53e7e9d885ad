// The parts that pages are made of.
import { get, path } from "./api.js";
import { fill, h } from "./dom.js";
import { words } from "./format.js";

const TONES = { succeeded: "good", pending: "warn", failed: "bad" };

export const badge = (text, tone = "") => h(`span.badge.${tone}`, text);
export const status = (name) => badge(words(name), TONES[name]);
export const link = (route, ...content) => h("a", { href: `#${route}` }, content);
export const code = (text) => h("pre", { tabindex: 0 }, text);
export const empty = (title, hint, ...more) => h(".stack.empty", h("h2", title), h("p.muted", hint), more);
export const twoLines = (first, second) => h(".stack.tight", h("span", first), second && h("span.muted", second));

export function heading(back, title, subtitle, ...actions) {
  const titles = h(
    ".stack.tight",
    back && h("p.muted", link(back[0], `← ${back[1]}`)),
    h("h1", title),
    subtitle && h("p.muted", subtitle),
  );
  return h(".row.spread", titles, h(".row", actions));
}

/** The top of one of an app's pages. An operator sees the app's name, and links to its other pages. */
export function appHeading(page, app, title, ...actions) {
  if (!page.isOperator) return heading(null, title, app.name, actions);
  const routes = { Webhooks: "", Events: "/events", "Audit trail": "/audit" };
  const anchor = ([label, to]) =>
    h("a", { href: `#${path`/apps/${app.id}`}${to}`, "aria-current": label === title && "page" }, label);
  return [
    heading(
      ["/apps", "Apps"],
      app.name,
      [app.id, app.alias, ...pairs(app.metadata)].filter(Boolean).join(" · "),
      actions,
    ),
    h("nav.within", { "aria-label": "This app" }, Object.entries(routes).map(anchor)),
  ];
}

export const pairs = (object) => Object.entries(object).map(([name, value]) => `${name}: ${value}`);

export function card(title, actions, ...content) {
  return h("section.card.stack", title && h(".row.spread", h("h2", title), actions && h(".row", actions)), content);
}

export function facts(values, style = "") {
  return h(
    `dl.facts.${style}`,
    Object.entries(values).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );
}

/** `columns` maps each heading to a function of a row. */
export function table(rows, columns) {
  const cells = (row) => Object.entries(columns).map(([name, cell]) => h("td", { "data-label": name }, cell(row)));
  const head = h(
    "tr",
    Object.keys(columns).map((name) => h("th", { scope: "col" }, name)),
  );
  return h(
    "table",
    h("thead", head),
    h(
      "tbody",
      rows.map((row) => h("tr", cells(row))),
    ),
  );
}

let toastTimer;

export function toast(text) {
  const element = document.getElementById("toast");
  element.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 6000);
}

/** Runs `action` unless `control` is still busy with it, and shows its error. */
export async function attempt(control, action, show = toast) {
  if (control.ariaBusy === "true") return;
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    show(error.message);
  }
  control.ariaBusy = null;
}

export function button(label, action, style = "") {
  return h(`button.${style}`, { type: "button", onclick: (event) => attempt(event.currentTarget, action) }, label);
}

/** Buttons of which one is pressed. `options` maps labels to values. */
export function tabs(options, choose, first = 0) {
  const buttons = Object.entries(options).map(([label, value], index) =>
    button(label, () => {
      press(index);
      return choose(value);
    }),
  );
  const press = (pressed) => {
    for (const [index, each] of buttons.entries()) each.ariaPressed = String(index === pressed);
  };
  press(first);
  return h(".row", { role: "group" }, buttons);
}

/** Copies what `text` returns. */
export function copyButton(label, text) {
  const copy = button(label, async () => {
    const copied = await navigator.clipboard?.writeText(text()).then(
      () => true,
      () => false,
    );
    // The clipboard is out of reach over plain HTTP and in some frames.
    const source = h("textarea.offscreen", text());
    copy.after(source);
    source.select();
    const isCopied = copied || document.execCommand("copy");
    source.remove();
    copy.focus();
    if (!isCopied) throw new Error("The browser does not allow copying. Select the text, and use your keyboard.");
    copy.textContent = "Copied";
  });
  return copy;
}

/**
 * One page of a list at a time, kept up to date unless it is a search for text. `render` makes the content from its
 * rows, its filter and the API's whole answer.
 */
export async function liveList(page, route, key, render, every = 2000, filter = {}) {
  const element = h(".stack");
  const state = { filter, cursors: [], next: null, turn: 0 };
  const load = async (change = {}) => {
    const { turn, filter, cursors } = Object.assign(state, change, { turn: state.turn + 1 });
    const found = await get(route, { ...filter, limit: 25, cursor: cursors.at(-1) });
    const content = await render(found[key], filter, found);
    if (turn !== state.turn) return;
    state.next = found.next_cursor;
    const newer = cursors.length > 0 && button("Newer", () => load({ cursors: state.cursors.slice(0, -1) }));
    const older = state.next && button("Older", () => load({ cursors: [...state.cursors, state.next] }));
    fill(element, content, (newer || older) && h(".row.end", newer, older));
  };
  await page.keep(async () => (state.turn === 0 || !state.filter.q) && load(), every);
  return { element, load, filter: (filter) => load({ filter, cursors: [] }) };
}
