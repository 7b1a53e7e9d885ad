// A part of a form in which rows of fields can be added and removed.
import { h } from "./dom.js";
import { button } from "./widgets.js";

/** `columns` maps each field's label to its attributes, and `rows` are lists of their values. */
export function rowEditor({ legend, hint, thing, columns, rows }) {
  const list = h(".stack.snug");
  const add = (values) => {
    const input = ([label, attributes], index) =>
      h("input", { "aria-label": label, placeholder: label, autocomplete: "off", value: values[index], ...attributes });
    const remove = button("Remove", () => row.remove());
    const row = h(".inputs", Object.entries(columns).map(input), remove);
    list.append(row);
    return row;
  };
  rows.forEach(add);
  const read = () =>
    [...list.children]
      .map((row) => [...row.querySelectorAll("input")].map((input) => input.value))
      .filter((values) => values.some(Boolean));
  const before = JSON.stringify(read());
  const more = button(`Add ${thing}`, () => add([]).querySelector("input").focus());
  return {
    element: h("fieldset.stack.snug", h("legend", legend), h("p.muted", hint), list, h(".row", more)),
    /** The rows that are not empty, or nothing if they are as they were. */
    changedRows: () => (JSON.stringify(read()) === before ? undefined : read()),
  };
}
