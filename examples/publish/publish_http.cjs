// Publishes one event over HTTP, with only what Node 18 has built in, and prints its id.
//
//   export HOOKLADDER_URL=… HOOKLADDER_TOKEN=…
//   echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | node publish_http.cjs acme
const { randomUUID } = require("node:crypto");
const { readFileSync } = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");

// The seconds to wait before each attempt.
const WAITS = [0, 1, 2, 4];

/** Resolves to the event's id once the broker has the event on disk, and rejects otherwise. */
async function publish(url, token, appId, event) {
  const route = new URL(`${url}/v1/apps/${encodeURIComponent(appId)}/events`);
  const headers = {
    authorization: `Bearer ${token}`,
    "content-type": "application/json",
    // Every attempt has the same key, so even an event without an id is published only once.
    "idempotency-key": randomUUID(),
  };
  let problem;
  for (const wait of WAITS) {
    await sleep(wait * 1000);
    try {
      const signal = AbortSignal.timeout(30_000);
      const response = await fetch(route, { method: "POST", headers, body: event, signal });
      if (response.status === 202) return (await response.json()).id;
      problem = `Hookladder answered ${response.status}: ${await response.text()}`;
      // The same request would be refused again.
      if (response.status < 500 && ![408, 429].includes(response.status)) break;
    } catch (error) {
      problem = `Hookladder did not answer: ${error.cause ?? error}`;
    }
  }
  throw new Error(problem);
}

const { HOOKLADDER_URL, HOOKLADDER_TOKEN } = process.env;
publish(HOOKLADDER_URL, HOOKLADDER_TOKEN, process.argv[2], readFileSync(0)).then(console.log, (error) => {
  console.error(error.message);
  process.exitCode = 1;
});
