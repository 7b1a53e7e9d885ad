// The parts that pages are made of.
import { get } from "./api.js";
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

export function card(title, actions, ...content) {
  return h("section.card.stack", title && h(".row.spread", h("h2", title), actions && h(".row", actions)), content);
}

export function facts(pairs, style = "") {
  return h(
    `dl.facts.${style}`,
    Object.entries(pairs).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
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
export function tabs(options, choose) {
  const buttons = Object.entries(options).map(([label, value], index) =>
    button(label, () => {
      press(index);
      return choose(value);
    }),
  );
  const press = (pressed) => {
    for (const [index, each] of buttons.entries()) each.ariaPressed = String(index === pressed);
  };
  press(0);
  return h(".row", { role: "group" }, buttons);
}

/** One page of a list at a time, kept up to date. `render` makes the content from its rows. */
export async function liveList(page, route, key, render, every = 2000) {
  const element = h(".stack");
  const state = { filter: {}, cursors: [], next: null, turn: 0 };
  const load = async (change = {}) => {
    const { turn, filter, cursors } = Object.assign(state, change, { turn: state.turn + 1 });
    const found = await get(route, { ...filter, limit: 25, cursor: cursors.at(-1) });
    const content = await render(found[key], filter);
    if (turn !== state.turn) return;
    state.next = found.next_cursor;
    const newer = cursors.length > 0 && button("Newer", () => load({ cursors: state.cursors.slice(0, -1) }));
    const older = state.next && button("Older", () => load({ cursors: [...state.cursors, state.next] }));
    fill(element, content, (newer || older) && h(".row.end", newer, older));
  };
  await page.keep(load, every);
  return { element, load, filter: (filter) => load({ filter, cursors: [] }) };
}
