// The fields of forms, and their errors.
//
// A control has the name of the API's field that it sets. Several controls that set one field have names such as
// `oauth2.scope`, and stand in a group with the field's name.
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { parse } from "./json.js";
import { button } from "./widgets.js";

export class InputError extends Error {
  /** @param {string} control Its name. @param {string} message */
  constructor(control, message) {
    super(message);
    this.control = control;
  }
}

const problemSlot = h("p.problem", { role: "alert" });

/** @param {string} label @param {Content} control @param {Content} hint */
function labelled(label, control, hint) {
  const help = hint && h("span.muted", hint);
  return h(".stack.tight.field", h("label.stack.tight", h("span", label), control), help, problemSlot);
}

/** @param {string} label @param {Attributes} attributes @param {Content} [hint] */
export const field = (label, attributes, hint) =>
  labelled(label, h("input", { autocomplete: "off", ...attributes }), hint);

/** @param {string} label @param {Attributes} attributes @param {Content} [hint] */
export const textField = (label, attributes, hint) =>
  labelled(label, h("textarea", { spellcheck: "false", ...attributes }), hint);

/** `options` maps labels to values. @param {string} label @param {Attributes} attributes @param {Record<string, string>} options */
export function select(label, attributes, options) {
  const choices = Object.entries(options).map(([text, value]) => h("option", { value }, text));
  return labelled(label, h("select", attributes, choices), null);
}

/** @param {Attributes} attributes @param {Content[]} label */
export const checkbox = (attributes, ...label) =>
  h("label", h("input", { type: "checkbox", ...attributes }), " ", label);

/** @param {string} legend @param {string} name @param {Content} hint @param {Content[]} content */
export const group = (legend, name, hint, ...content) =>
  h("fieldset.stack.snug.field", { name }, h("legend", legend), hint && h("p.muted", hint), content, problemSlot);

/**
 * A group in which rows can be added and removed. `columns` maps each control's label to its attributes. A column in `choices`
 * is a list to choose from.
 * @param {{ legend: string, name: string, hint: string, thing: string, columns: Record<string, Attributes>, choices?: Record<string, Record<string, string>>, rows: string[][] }} editor
 */
export function rowEditor({ legend, name, hint, thing, columns, choices = {}, rows }) {
  const [shown, labels] = [new Map(rows.entries()), Object.keys(columns)];
  let nextKey = rows.length;
  /** @param {Form} form @param {HTMLElement} control */
  const add = (form, control) => {
    shown.set(nextKey++, []);
    form.redraw();
    [...(control.closest("fieldset")?.querySelectorAll(".inputs") ?? [])].at(-1)?.querySelector("input")?.focus();
  };
  /** @param {Form} form @param {[number, string[]]} row */
  const drawRow = (form, [key, values]) => {
    const inputs = labels.map((label, index) => {
      const attributes = { name: `${name}.${index}`, "aria-label": label, placeholder: label, autocomplete: "off" };
      const options = Object.entries(choices[label] ?? {}).map(([text, value]) => h("option", { value }, text));
      if (options.length > 0)
        return h("select", { name: attributes.name, "aria-label": label, value: values[index] }, options);
      return h("input", { ...attributes, value: values[index], ...columns[label] });
    });
    const remove = button("Remove", () => shown.delete(key) && form.redraw());
    return h(".inputs", { key }, inputs, remove);
  };
  return {
    fields(/** @type {Form} */ form) {
      const more = button(`Add ${thing}`, (control) => add(form, control));
      const drawn = [...shown].map((row) => drawRow(form, row));
      return group(legend, name, hint, drawn, h(".row", more));
    },
    /** The rows that are not empty. */
    rows(/** @type {Form} */ form) {
      const values = labels.map((_, index) => form.all(`${name}.${index}`));
      return values[0].map((_, row) => values.map((column) => column[row])).filter((row) => row.some(Boolean));
    },
  };
}

/** Rows of a name and a value, as an object. @param {string} control @param {string[][]} rows */
export function readPairs(control, rows, fold = (/** @type {string} */ name) => name) {
  const names = rows.map(([name]) => fold(name.trim()));
  if (names.includes("")) throw new InputError(control, "A row has a value, but no name.");
  const twice = rows.find((_, index) => names.indexOf(names[index]) !== index);
  if (twice) throw new InputError(control, `${twice[0]} is there twice. Keep one.`);
  return Object.fromEntries(rows.map(([name, value]) => [name.trim(), value]));
}

/** The seconds of a `datetime-local` field. It has none of its own, so an end counts its minute whole. @param {string} name @param {string} text */
export const readTime = (name, text) => (text ? new Date(text).getTime() / 1000 + (name === "until" ? 59 : 0) : null);

/** @param {Form} form @param {string} name */
export function readJson(form, name) {
  try {
    return form.text(name) ? parse(form.text(name)) : null;
  } catch (error) {
    throw new InputError(name, `This is not JSON. ${sentence(error)}`);
  }
}

/** @param {Element | null} form @param {string} name @returns {HTMLElement | null | undefined} */
const controlOf = (form, name) =>
  form?.querySelector(`[name="${name}"]`) ??
  form?.querySelector(`[name$=".${name}"]`) ??
  form?.querySelector(`[name="${name.split(".")[0]}"]`);

/** Puts the form's labels in place of the API's names for fields. @param {string} message @param {Element | null} form */
export function inFormsWords(message, form) {
  return message.replace(/`([\w.]+)`/g, (_, name) => {
    const label = controlOf(form, name)?.closest(".field")?.querySelector("legend, label > span");
    return `“${label?.textContent ?? name}”`;
  });
}

/** @param {Element} form */
export function clearProblems(form) {
  for (const slot of form.querySelectorAll(".field > .problem, .problem.general")) slot.replaceChildren();
  for (const control of form.querySelectorAll("[aria-invalid]")) control.ariaInvalid = null;
}

/** Shows an error beside its field, which it unfolds, or else at the form's end. @param {Element} form @param {unknown} error */
export function showProblem(form, error) {
  const message = error instanceof Error ? error.message : String(error);
  const name = error instanceof InputError ? error.control : message.match(/^`([\w.]+)`/)?.[1];
  const control = name ? controlOf(form, name) : null;
  const own = control?.closest("[hidden]") ? null : control?.closest(".field")?.querySelector(":scope > .problem");
  const slot = own ?? form.querySelector(".problem.general");
  clearProblems(form);
  slot?.replaceChildren(sentence(inFormsWords(message, form)));
  if (own && control) {
    control.closest("details")?.setAttribute("open", "");
    control.ariaInvalid = "true";
    (control.querySelector("input") ?? control).focus();
  }
  slot?.scrollIntoView({ block: "nearest" });
}
