// A chart of columns over time.
import { h } from "./dom.js";

/**
 * @template Step
 * @typedef {object} Measure
 * @property {(step: Step) => Record<string, number>} parts The stacked values of a step, by their tone.
 * @property {(step: Step) => string} describe Its tooltip.
 * @property {(most: number) => string} format The text of the tallest column's value.
 */

/** @template {{ start: number }} Step @param {Step[]} steps @param {Measure<Step> & { label: string, from: string }} chart */
export function columnChart(steps, { label, parts, describe, format, from }) {
  const most = Math.max(...steps.map((step) => Object.values(parts(step)).reduce((sum, value) => sum + value, 0)));
  const columns = steps.map((step) => {
    const start = new Date(step.start * 1000).toLocaleString([], {
      weekday: "short",
      hour: "2-digit",
      minute: "2-digit",
    });
    const bars = Object.entries(parts(step)).map(([tone, value]) =>
      h(`span.${tone}`, { style: `height: ${value ? `max(2px, ${(value / most) * 100}%)` : 0}` }),
    );
    return h("div", { title: `${start}: ${describe(step)}` }, bars);
  });
  return h(
    ".stack.tight",
    h("span.axis", most > 0 ? format(most) : "Nothing in this time"),
    h(steps.length > 24 ? ".chart.dense" : ".chart", { role: "img", "aria-label": label }, columns),
    h(".row.spread.axis", h("span", from), h("span", "Now")),
  );
}
