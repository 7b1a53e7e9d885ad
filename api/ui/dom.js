// Describes elements, and brings the document in line with a description. A string always becomes a text node, so
// nothing that a user wrote is markup.
//
// An element stays for as long as its `key` does, or without one, its place in the description. So the focus, a selection,
// an opened section and half-typed text all outlast a refresh, and stay with their own row.

export class Tag {
  /** @param {string} selector @param {Attributes} attributes @param {Content} content */
  constructor(selector, attributes, content) {
    this.selector = selector;
    this.attributes = attributes;
    this.content = content;
  }
}

/**
 * `h("a.muted", {href}, "text")`. The attributes are optional, and `on…` ones are listeners.
 * @param {string} selector @param {Attributes | Content} [first] @param {Content[]} rest
 */
export function h(selector, first, ...rest) {
  const areAttributes = typeof first === "object" && first !== null && !Array.isArray(first) && !(first instanceof Tag);
  return areAttributes ? new Tag(selector, first, rest) : new Tag(selector, {}, [first, ...rest]);
}

/** @typedef {{ node: Element | Text, part: Tag | string }} Drawn */

/** What has been drawn into each element, by identity. @type {WeakMap<Element, Map<string, Drawn>>} */
const drawnInto = new WeakMap();

/** @param {Content} content @param {string} place @param {Map<string, Tag | string>} parts */
function identify(content, place = "", parts = new Map()) {
  if (Array.isArray(content)) {
    for (const [index, inner] of content.entries()) identify(inner, `${place}.${index}`, parts);
  } else if (content instanceof Tag) {
    const identity = `${content.selector} ${content.attributes.key ?? place}`;
    parts.set(parts.has(identity) ? identity + place : identity, content);
  } else if (content === 0 || (content && content !== true)) {
    parts.set(place, String(content));
  }
  return parts;
}

/** @param {Element} element @param {string} name @param {Attributes[string]} value @param {Attributes[string]} old */
function setAttribute(element, name, value, old) {
  if (name === "value") {
    const isBeingEdited = element === document.activeElement && Reflect.get(element, name) !== String(old ?? "");
    if (!isBeingEdited) Reflect.set(element, name, value ?? "");
  } else if (name.startsWith("on") || name === "style") {
    // The content security policy allows a style only as a property.
    Reflect.set(element, name, value);
  } else if (value === false || value == null) {
    element.removeAttribute(name);
  } else {
    element.setAttribute(name, value === true ? "" : String(value));
  }
}

/** @param {Tag | string} part @returns {Drawn} */
function create(part) {
  if (typeof part === "string") return { node: new Text(), part: "" };
  const [tag, ...classes] = part.selector.split(".");
  const node = document.createElement(tag || "div");
  node.classList.add(...classes.filter(Boolean));
  return { node, part: new Tag(part.selector, {}, []) };
}

/** @param {Drawn} drawn @param {Tag | string} part */
function update({ node, part: old }, part) {
  if (node instanceof Element && part instanceof Tag && old instanceof Tag) {
    // The content comes first, since a `select` takes its value only once it has the options.
    drawChildren(node, part.content);
    for (const name of Object.keys({ ...old.attributes, ...part.attributes })) {
      const [value, oldValue] = [part.attributes[name], old.attributes[name]];
      if (name !== "key" && value !== oldValue) setAttribute(node, name, value, oldValue);
    }
  } else if (part !== old) {
    node.textContent = String(part);
  }
}

/** @param {Element} parent @param {Content} content */
function drawChildren(parent, content) {
  const [parts, drawn] = [identify(content), drawnInto.get(parent) ?? new Map()];
  drawnInto.set(parent, drawn);
  for (const [identity, { node }] of drawn) {
    if (parts.has(identity)) continue;
    node.remove();
    drawn.delete(identity);
  }
  let next = parent.firstChild;
  for (const [identity, part] of parts) {
    const child = drawn.get(identity) ?? create(part);
    update(child, part);
    drawn.set(identity, { node: child.node, part });
    if (child.node === next) next = child.node.nextSibling;
    else parent.insertBefore(child.node, next);
  }
}

/** Gives the focus to an element that is no control. @param {HTMLElement} element */
export function focusOn(element) {
  if (element.tabIndex < 0) element.tabIndex = -1;
  element.focus({ preventScroll: true });
}

/**
 * If the focused control goes, the focus moves to what was around it, and never to another control.
 * @param {Element} parent @param {Content} content
 */
export function draw(parent, content) {
  const focused = [];
  for (let element = document.activeElement; element && parent.contains(element); element = element.parentElement) {
    focused.push(element);
  }
  drawChildren(parent, content);
  const survivor = focused.find((element) => element.isConnected);
  if (survivor instanceof HTMLElement && survivor !== document.activeElement) focusOn(survivor);
}

/** One of the elements in `index.html`. @param {string} selector */
export const partOfPage = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
