// Forms and confirmations.
import { h } from "./dom.js";
import { attempt, button, code, copyButton } from "./widgets.js";

export function field(label, attributes, hint) {
  return h(
    "label.stack.tight",
    h("span", label),
    h("input", { autocomplete: "off", ...attributes }),
    hint && h("span.muted", hint),
  );
}

export function textField(label, attributes, text) {
  return h("label.stack.tight", h("span", label), h("textarea", { spellcheck: "false", ...attributes }, text));
}

export function checkbox(attributes, ...label) {
  return h("label", h("input", { type: "checkbox", ...attributes }), " ", label);
}

export function select(label, name, options) {
  const choices = Object.entries(options).map(([text, value]) => h("option", { value }, text));
  return h("label.stack.tight", h("span", label), h("select", { name }, choices));
}

/** Asks in a modal dialog. `submit` gets the form's data; if it throws, the dialog stays open. */
export function ask({ title, text, fields, confirm, style = "primary", cancel = "Cancel", submit = () => {} }) {
  const problem = h("p.problem", { role: "alert" });
  const accept = h(`button.${style}`, confirm);
  const onsubmit = (event) => {
    event.preventDefault();
    const send = async () => {
      await submit(new FormData(event.target));
      dialog.close();
    };
    attempt(accept, send, (message) => problem.replaceChildren(message));
  };
  const buttons = h(".row.end", cancel && button(cancel, () => dialog.close()), accept);
  const form = h("form.stack", { onsubmit }, h("h2", title), text && h("p", text), fields, problem, buttons);
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}

/** Shows values that cannot be read again. `values` maps labels to them. */
export function showOnce(title, text, values) {
  const shown = ([label, value]) =>
    value &&
    h(
      ".stack",
      h(
        ".row.spread",
        h("strong", label),
        copyButton("Copy", () => value),
      ),
      code(value),
    );
  const fields = Object.entries(values).map(shown);
  ask({ title, text, fields, confirm: "Done", cancel: null });
}
