// For operators: what is waiting, and what is failing.
import { get, path } from "../api.js";
import { fill, h } from "../dom.js";
import { count } from "../format.js";
import { card, empty, facts, heading, link, table, twoLines } from "../widgets.js";

function depths(queues, rungs) {
  const chosen = queues.filter(({ name }) => name.startsWith("delay.") === rungs);
  return facts(
    Object.fromEntries(chosen.map(({ name, messages }) => [name.replace("delay.", ""), count(messages)])),
    "large",
  );
}

export default async function (page) {
  const [waiting, failing] = [h(".stack"), h(".stack")];
  const showQueues = async () => {
    const { queues } = await get("/queues");
    fill(
      waiting,
      card("Ready for a worker", null, depths(queues, false)),
      card("Waiting on each rung", null, depths(queues, true)),
    );
  };
  const showFailing = async () => {
    const { webhooks } = await get("/failing-webhooks");
    const columns = {
      Webhook: (row) => twoLines(link(path`/apps/${row.app_id}/webhooks/${row.id}`, row.url), row.description),
      App: (row) => link(path`/apps/${row.app_id}`, row.app_id),
      Failed: (row) => count(row.failed),
      Succeeded: (row) => count(row.succeeded),
    };
    fill(
      failing,
      webhooks.length > 0
        ? table(webhooks, columns)
        : empty("Nothing is failing", "No attempt has failed in the last 24 hours."),
    );
  };
  await Promise.all([page.keep(showQueues, 3000), page.keep(showFailing, 30_000)]);
  return [heading(null, "Overview"), waiting, card("Most failed attempts in 24 hours", null, failing)];
}
