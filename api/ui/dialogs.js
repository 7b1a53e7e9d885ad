// Forms and confirmations, in modal dialogs.
import { draw, h } from "./dom.js";
import { clearProblems, InputError, showProblem } from "./fields.js";
import { sentence } from "./format.js";
import { placeNearFocus } from "./frame.js";
import { attempt, button, code, copyButton } from "./widgets.js";

const TYPING_PAUSE_MS = 300;

/** What a dialog's controls hold now, and what the user has changed. */
export class Form {
  #values = new FormData();
  #initial = new FormData();

  /** @param {() => void} redraw */
  constructor(redraw) {
    this.redraw = redraw;
  }

  /** @param {HTMLFormElement} element @param {boolean} isInitial */
  read(element, isInitial) {
    this.#values = new FormData(element);
    if (isInitial) this.#initial = this.#values;
  }

  /** @param {string} name */
  all(name) {
    return this.#values.getAll(name).map(String);
  }

  /** @param {string} name */
  has(name) {
    return this.#values.has(name);
  }

  /** Without white space around it. @param {string} name */
  text(name) {
    return (this.all(name)[0] ?? "").trim();
  }

  /** The words of a list with commas or spaces. @param {string} name */
  words(name) {
    return this.text(name).match(/[^\s,]+/g) ?? [];
  }

  /** Whether the user has changed a control of this field, or without one, any control. @param {string} [field] */
  hasChanged(field) {
    const isOwn = (/** @type {string} */ name) => !field || name.split(".")[0] === field;
    const own = (/** @type {FormData} */ values) => JSON.stringify([...values].filter(([name]) => isOwn(name)));
    return own(this.#values) !== own(this.#initial);
  }

  /**
   * Only the fields that the user has changed. The others keep their defaults, or what someone else has set meanwhile.
   * @template T @param {Readers<T>} readers
   */
  changes(readers) {
    const changed = Object.entries(readers).filter(([name]) => this.hasChanged(name));
    return /** @type {Partial<T>} */ (Object.fromEntries(changed.map(([name, read]) => [name, Object(read)()])));
  }
}

/** The dialogs that must not close by accident, because what they hold would be lost. @type {Map<HTMLDialogElement, () => boolean>} */
const hasSomethingToLose = new Map();

/** Closes those that have nothing to lose. */
export function closeDialogs() {
  for (const [dialog, mustStay] of hasSomethingToLose) if (!mustStay()) dialog.close();
}

addEventListener("beforeunload", (event) => {
  if ([...hasSomethingToLose.values()].some((mustStay) => mustStay())) event.preventDefault();
});

/** The browser's own checks, which it cannot show for a control in a folded section. @param {HTMLFormElement} element */
function checkValidity(element) {
  const invalid = [...element.querySelectorAll("input")].find((it) => !it.validity.valid && !it.closest("[hidden]"));
  if (invalid) throw new InputError(invalid.name, invalid.validationMessage);
}

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {Content} [text]
 * @property {(form: Form) => Content} [fields] It is called again whenever the user has changed something.
 * @property {string} confirm
 * @property {"primary" | "danger"} [style]
 * @property {(form: Form) => unknown} [submit] If it throws, the dialog stays open. Without it, the dialog only tells.
 */

/** @param {Question} question */
export function ask({ title, text, fields, confirm, style = "primary", submit }) {
  const [dialog, element] = [document.createElement("dialog"), document.createElement("form")];
  const cancel = submit && button("Cancel", () => element.ariaBusy || dialog.close());
  const content = () => [
    h("h2", title),
    text && h("p", text),
    fields?.(form),
    h("p.problem.general", { role: "alert" }),
    h(".row.end", cancel, h(`button.${style}`, confirm)),
  ];
  // A drawing can add and remove controls, so the values are read before it and after it.
  const form = new Form(() => {
    form.read(element, false);
    draw(element, content());
    form.read(element, false);
  });
  const mustStay = () => !submit || form.hasChanged() || element.ariaBusy === "true";

  Object.assign(element, { className: "stack", noValidate: true, oninput: form.redraw });
  element.onsubmit = (event) => {
    event.preventDefault();
    const send = async () => {
      clearProblems(element);
      checkValidity(element);
      await submit?.(form);
      dialog.close();
    };
    attempt(element, send, (error) => showProblem(element, error));
  };
  dialog.onkeydown = (event) => {
    if (event.key !== "Escape" || !mustStay()) return;
    event.preventDefault();
    showProblem(element, submit ? "Press Cancel to discard what you have entered" : `Press ${confirm} to close this`);
  };
  dialog.onclose = () => {
    hasSomethingToLose.delete(dialog);
    dialog.remove();
  };
  dialog.ariaLabel = title;
  hasSomethingToLose.set(dialog, mustStay);
  draw(element, content());
  form.read(element, true);
  form.redraw();
  dialog.append(element);
  document.body.append(dialog);
  placeNearFocus(dialog);
  dialog.showModal();
}

/** Shows values that cannot be read again. @param {string} title @param {string} text @param {Record<string, string | null | undefined>} values */
export function showOnce(title, text, values) {
  const shown = Object.entries(values).map(([label, value]) => {
    const copy = copyButton(() => value ?? "");
    return value && h(".stack.snug", h(".row.spread", h("strong", label), copy), code(value));
  });
  ask({ title, text, fields: () => shown, confirm: "Done" });
}

/**
 * A part of a form that the server fills in, once the user has stopped typing. The function that this returns gives the
 * part for an `input`, and never that for an earlier one.
 * @template Input @param {string} label @param {(input: Input) => Promise<Content>} load
 */
export function livePreview(label, load) {
  /** @type {{ key: string, content: Content } | undefined} */
  let latest;
  let timer = 0;
  /** @param {Form} form @param {Input} input */
  return (form, input) => {
    if (latest?.key !== JSON.stringify(input)) {
      /** @type {NonNullable<typeof latest>} */
      const own = { key: JSON.stringify(input), content: h("p.muted", "Checking…") };
      latest = own;
      clearTimeout(timer);
      timer = setTimeout(async () => {
        own.content = await load(input).catch((error) => h("p.problem", sentence(error)));
        form.redraw();
      }, TYPING_PAUSE_MS);
    }
    return h(".stack.snug", { role: "status", "aria-label": label }, latest.content);
  };
}
