// The parts that pages are made of.
import { path } from "./api.js";
import { h, partOfPage } from "./dom.js";
import { nameOf, sentence } from "./format.js";
import { placeNearFocus } from "./frame.js";
import { recall } from "./session.js";

/** @param {Content} text */
export const badge = (text, tone = "") => h(`span.badge.${tone}`, text);
/** @param {string} route @param {Content[]} content */
export const link = (route, ...content) => h("a", { href: `#${route}` }, content);
/** @param {string} text */
export const code = (text) => h("pre", { tabindex: 0 }, text);
/** @param {string} title @param {Content} hint @param {Content} [more] */
export const empty = (title, hint, more) => h(".stack.empty", h("h2", title), hint && h("p.muted", hint), more);
/** @param {Content} first @param {Content} second */
export const twoLines = (first, second) => h(".stack.tight", h("span", first), second && h("span.muted", second));
/** @param {string[]} texts */
export const lines = (texts) => texts.length > 0 && texts.map((text) => h("div", text));

/** @param {string} what */
export const hiddenNotice = (what) => h("p.notice", `${what} hidden, as you do not have the “read” scope.`);

/** A link to a page as the visitor left it, with its filters. @param {string} route @param {string} label */
export const backLink = (route, label) => link(recall(`address of ${route}`) ?? route, `← ${label}`);

/** @param {Content} above @param {Content} title @param {Content} [subtitle] @param {Content[]} actions */
export function heading(above, title, subtitle, ...actions) {
  const titles = h(
    ".stack.tight",
    above && h(".row.muted.back", above),
    h("h1", title),
    subtitle && h("p.muted", subtitle),
  );
  return h(".row.spread", titles, h(".row", actions));
}

/** Tells an operator whose page this is. @param {Page} page @param {Api["App"]} app */
export const owner = (page, app) => page.isOperator && h("span", "of ", link(path`/apps/${app.id}`, nameOf(app)));

/**
 * The top of one of an app's pages. An operator sees the app's name, and links to its other pages.
 * @param {Page} page @param {Api["App"]} app @param {string} title @param {Content[]} actions
 */
export function appHeading(page, app, title, ...actions) {
  if (!page.isOperator) return heading(null, title, app.name, actions);
  const routes = {
    Webhooks: "",
    Events: "/events",
    Replays: "/replays",
    ...(page.mayWrite && { Links: "/links" }),
    "Audit trail": "/audit",
    Settings: "/settings",
  };
  const anchors = Object.entries(routes).map(([label, to]) =>
    h("a", { href: `#${path`/apps/${app.id}`}${to}`, "aria-current": label === title && "page" }, label),
  );
  const about = [app.id, app.alias, ...Object.entries(app.metadata).map((pair) => pair.join(": "))];
  return [
    heading(backLink("/apps", "Apps"), nameOf(app), about.filter(Boolean).join(" · "), actions),
    h("nav.within", { "aria-label": "This app" }, anchors),
  ];
}

/** @param {Content} title @param {Content} actions @param {Content[]} content */
export function card(title, actions, ...content) {
  return h("section.card.stack", title && h(".row.spread", h("h2", title), actions && h(".row", actions)), content);
}

/** Those with an empty value are left out. @param {Record<string, Content>} values */
export function facts(values, style = "") {
  const shown = Object.entries(values).filter(([, value]) => value || value === 0);
  const items = shown.map(([name, value]) => h("div", { key: name }, h("dt", name), h("dd", value)));
  return items.length > 0 && h(`dl.facts.${style}`, items);
}

/**
 * `columns` maps each heading to a function of a row.
 * @template Row @param {Row[]} rows @param {(row: Row) => string | number} keyOf
 * @param {Record<string, ((row: Row) => Content) | false>} columns
 */
export function table(rows, keyOf, columns) {
  const shown = Object.entries(columns).flatMap(([name, cell]) => (cell ? [{ name, cell }] : []));
  const head = shown.map(({ name }) => h("th", { scope: "col" }, name));
  const body = rows.map((row) => {
    const cells = shown.map(({ name, cell }) => h("td", { "data-label": name }, cell(row)));
    return h("tr", { key: keyOf(row) }, cells);
  });
  return h("table", h("thead", h("tr", head)), h("tbody", body));
}

let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  const element = partOfPage("#toast");
  element.textContent = text;
  placeNearFocus(element);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 8000);
}

/**
 * Runs `action` unless `control` is still busy with it, and shows its error.
 * @param {Element} control @param {() => unknown} action @param {(error: unknown) => void} [show]
 */
export async function attempt(control, action, show = (error) => toast(sentence(error))) {
  if (control.ariaBusy === "true") return;
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    show(error);
  }
  control.ariaBusy = null;
}

/**
 * A double click acts once. A button with another label is another button, and does not inherit the focus.
 * @param {string} label @param {(control: HTMLElement) => unknown} action @param {Attributes} [attributes]
 */
export function button(label, action, style = "", attributes = {}) {
  const onclick = (/** @type {MouseEvent & { currentTarget: HTMLElement }} */ { detail, currentTarget }) =>
    detail < 2 && attempt(currentTarget, () => action(currentTarget));
  return h(`button.${style}`, { type: "button", key: label, onclick, ...attributes }, label);
}

/** @param {() => string} text */
export function copyButton(text, label = "Copy") {
  return button(label, async (control) => {
    const copied = await navigator.clipboard?.writeText(text()).then(
      () => true,
      () => false,
    );
    // The clipboard is out of reach over plain HTTP and in some frames.
    if (!copied) {
      const source = Object.assign(document.createElement("textarea"), { className: "offscreen", value: text() });
      control.after(source);
      source.select();
      const isCopied = document.execCommand("copy");
      source.remove();
      control.focus();
      if (!isCopied) throw new Error("The browser does not allow copying. Select the text, and use your keyboard.");
    }
    const caption = /** @type {Text} */ (control.firstChild);
    caption.data = "Copied";
    setTimeout(() => caption.replaceData(0, caption.length, label), 3000);
  });
}
