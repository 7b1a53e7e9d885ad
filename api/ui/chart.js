// A chart of columns over time.
import { h } from "./dom.js";

/**
 * `parts` gives the stacked values of a step, by their tone. `describe` gives its tooltip, and `format` the text of the
 * tallest column's value.
 */
export function columnChart(steps, { label, parts, describe, format, from }) {
  const height = (step) => Object.values(parts(step)).reduce((sum, value) => sum + value, 0);
  const most = Math.max(...steps.map(height));
  const bar = ([tone, value]) => {
    const element = h(`span.${tone}`);
    element.style.height = value ? `max(2px, ${(value / most) * 100}%)` : "0";
    return element;
  };
  const column = (step) => {
    const start = new Date(step.start * 1000).toLocaleString([], {
      weekday: "short",
      hour: "2-digit",
      minute: "2-digit",
    });
    return h("div", { title: `${start}: ${describe(step)}` }, Object.entries(parts(step)).map(bar));
  };
  return h(
    ".stack.tight",
    h("span.axis", most > 0 ? format(most) : "Nothing in this time"),
    h(steps.length > 24 ? ".chart.dense" : ".chart", { role: "img", "aria-label": label }, steps.map(column)),
    h(".row.spread.axis", h("span", from), h("span", "Now")),
  );
}
