// Lists whose filters and page are in the address, so that Back, a reload and a shared link all show the same rows.
import { ApiError } from "./api.js";
import { h } from "./dom.js";
import { field, inFormsWords, readTime } from "./fields.js";
import { localTime, sentence } from "./format.js";
import { button } from "./widgets.js";

const PAGE_SIZE = 25;

/** The cursor of each page after the first, up to the one that is showing. @param {Page} page */
const cursorsOf = (page) => page.query.cursors?.split(".") ?? [];

/** The parameters for the page of a list that the address names. @param {Page} page */
export const paging = (page) => ({ limit: PAGE_SIZE, cursor: cursorsOf(page).at(-1) });

/** If the API refuses a list's filter, its error takes the place of the rows. @param {unknown} error */
export function orRefusal(error) {
  if (error instanceof ApiError && error.status === 422) return error;
  throw error;
}

/**
 * @template {{ next_cursor?: string | null }} Found
 * @param {Page} page @param {Found | ApiError} found @param {(found: Found) => Content} rows
 */
export function list(page, found, rows, [backLabel, onLabel] = ["Newer", "Older"]) {
  if (found instanceof ApiError) {
    return h(
      "p.problem",
      { role: "alert" },
      sentence(inFormsWords(found.message, document.querySelector("main form"))),
    );
  }
  const [cursors, next] = [cursorsOf(page), found.next_cursor];
  const turnTo = (/** @type {string[]} */ trail) => () =>
    page.setQuery({ ...page.query, cursors: trail.join(".") }, { focus: ".list" });
  const pager = h(
    ".row.end",
    h("span.muted", `Page ${cursors.length + 1}`),
    cursors.length > 0 && button(backLabel, turnTo(cursors.slice(0, -1))),
    next && button(onLabel, turnTo([...cursors, next])),
  );
  return h(".stack.list", rows(found), (cursors.length > 0 || next) && pager);
}

/** Each field's name is that of a parameter in the address. @param {Page} page @param {Content[]} fields */
export function filterForm(page, ...fields) {
  const search = (/** @type {HTMLFormElement} */ form) => {
    const values = [...new FormData(form)].map(([name, value]) => {
      const text = String(value).trim();
      return [name, name === "since" || name === "until" ? readTime(name, text) : text];
    });
    return page.setQuery(Object.fromEntries(values));
  };
  const onsubmit = (/** @type {SubmitEvent & { target: HTMLFormElement }} */ event) => {
    event.preventDefault();
    search(event.target);
  };
  const onchange = (/** @type {Event} */ { target }) =>
    target instanceof HTMLSelectElement && target.form?.requestSubmit();
  return h("form.search", { role: "search", onsubmit, onchange }, fields, h("button", "Search"));
}

/** @param {Page} page @param {string} label @param {string} name @param {string} [placeholder] */
export const textFilter = (page, label, name, placeholder) =>
  field(label, { name, type: "search", value: page.query[name], placeholder });

/** @param {Record<string, string | undefined>} values */
export const timeFields = ({ since, until }) => [
  field("From", { name: "since", type: "datetime-local", value: localTime(since) }),
  field("To", { name: "until", type: "datetime-local", value: localTime(until) }),
];

/**
 * Buttons of which one is pressed. `options` maps labels to the values of the parameter `name`.
 * @param {Page} page @param {string} name @param {Record<string, string>} options
 */
export function tabs(page, name, options) {
  const buttons = Object.entries(options).map(([label, value]) =>
    button(label, () => page.setQuery({ ...page.query, cursors: "", [name]: value }), "", {
      "aria-pressed": String(value === (page.query[name] ?? "")),
    }),
  );
  return h(".row", { role: "group" }, buttons);
}
