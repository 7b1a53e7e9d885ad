// Builds elements. A string always becomes a text node, so nothing that a user wrote is markup.

const present = (children) => children.flat(9).filter((child) => child === 0 || child);

/** `h("a.muted", {href}, "text")`. The attributes are optional, and `on…` ones are listeners. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes.filter(Boolean));
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

/** Replaces the content unless it is the same, and keeps the keyboard's place in it. */
export function fill(element, ...children) {
  const next = h("div", children);
  if (next.innerHTML === element.innerHTML) return;
  const focused = element.contains(document.activeElement) && document.activeElement.outerHTML;
  element.replaceChildren(...next.childNodes);
  [...element.querySelectorAll("a, button")].find((control) => control.outerHTML === focused)?.focus();
}
