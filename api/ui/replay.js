// Starts a bulk replay, and shows its progress.
import { call, get, path } from "./api.js";
import { ask, field } from "./dialogs.js";
import { fill, h } from "./dom.js";
import { count, localTime } from "./format.js";
import { button } from "./widgets.js";

function report(job) {
  const sent = count(job.replayed);
  const text = {
    completed: `Replay finished: ${sent} queued for delivery.`,
    cancelled: `Replay cancelled: ${sent} queued for delivery.`,
  }[job.status];
  const skipped =
    job.skipped > 0 && ` ${count(job.skipped)} were left, as they name no app or their payloads were erased.`;
  return h(
    `.notice.stack.${job.status === "completed" && !job.warning ? "good" : "warn"}`,
    { role: "status" },
    h("p", text ?? `Replaying: ${sent} so far.`, skipped),
    job.warning && h("p", h("strong", "It is incomplete: "), job.warning, "."),
    !job.finished_at && h("progress", { value: job.progress }),
    !job.finished_at && button("Cancel replay", () => call("DELETE", path`/replays/${job.id}`)),
  );
}

/** Starts a replay with the request `body`, and shows its progress in the element `into`. */
export async function replay(page, route, body, into) {
  let job = await call("POST", route, body);
  await page.keep(async () => {
    if (job.finished_at) return;
    job = await get(path`/replays/${job.id}`);
    fill(into, report(job));
  }, 700);
}

export function askReplay(page, { title, text, route, filter, offerSkipped, into }) {
  const since = { name: "since", type: "datetime-local", value: localTime(Date.now() / 1000 - 86_400) };
  const skipped = h("input", { type: "checkbox", name: "skipped" });
  const fields = [
    field("Failed since", since, "Leave it empty for all of the last 30 days."),
    offerSkipped && h("label", skipped, " Also send events from while it was disabled or did not exist yet"),
  ];
  const submit = (form) => {
    const body = { ...filter, since: form.get("since") ? new Date(form.get("since")) : null };
    return replay(page, route, form.get("skipped") ? { ...body, only_failed: false } : body, into);
  };
  ask({ title, text, fields, confirm: "Replay", submit });
}
