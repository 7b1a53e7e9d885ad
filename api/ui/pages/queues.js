// For operators: how many messages wait in RabbitMQ.
import { get } from "../api.js";
import { fill, h } from "../dom.js";
import { count } from "../format.js";
import { card, facts, heading } from "../widgets.js";

function depths(queues, rungs) {
  const chosen = queues.filter(({ name }) => name.startsWith("delay.") === rungs);
  return facts(
    Object.fromEntries(chosen.map(({ name, messages }) => [name.replace("delay.", ""), count(messages)])),
    "large",
  );
}

export default async function (page) {
  const waiting = h(".stack");
  await page.keep(async () => {
    const { queues } = await get("/queues");
    const ready = h("p.muted", "These are empty unless workers are behind.");
    const delayed = h("p.muted", "A rung holds each retry for its fixed time.");
    fill(
      waiting,
      card("Ready for a worker", null, ready, depths(queues, false)),
      card("Waiting on each rung", null, delayed, depths(queues, true)),
    );
  }, 3000);
  return [heading(null, "Queues", "The messages in RabbitMQ, a few seconds ago."), waiting];
}
