// For operators: how many messages wait in RabbitMQ.
import { h } from "../dom.js";
import { count, time } from "../format.js";
import { card, facts, heading } from "../widgets.js";

/** @param {Api["Queue"][]} queues @param {boolean} rungs */
function depths(queues, rungs) {
  const chosen = queues.filter(({ name }) => name.startsWith("delay.") === rungs);
  return facts(Object.fromEntries(chosen.map((it) => [it.name.replace("delay.", ""), count(it.messages)])), "large");
}

/** @param {Page} page @returns {Promise<View>} */
export default async function (page) {
  page.refreshEveryMs = 3000;
  const { queues, backlogs, counted_at, stale } = await page.get("/queues");
  const when = counted_at ? ["These counts are from ", time(counted_at), "."] : "Nothing has been counted yet.";
  const waiting = facts({ Queues: count(backlogs.queues), Deliveries: count(backlogs.deliveries) }, "large");
  return () => [
    heading(null, "Queues", !stale && when),
    stale && h("p.notice.bad", { role: "alert" }, h("strong", "RabbitMQ does not answer. "), when),
    card("Ready for a worker", null, h("p.muted", "These are empty unless workers are behind."), depths(queues, false)),
    card("Backlogs", null, h("p.muted", "Deliveries wait here for a pause, a limit or their turn in line."), waiting),
    card(
      "Waiting on each rung",
      null,
      h("p.muted", "A rung holds each retry for its fixed time."),
      depths(queues, true),
    ),
  ];
}
