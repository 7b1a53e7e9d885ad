// Drives Svix's npm SDK through the main path. Arguments: Hookladder's URL and a token.
// It runs its own receiver, on loopback.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const { text } = require("node:stream/consumers");
const { setTimeout } = require("node:timers/promises");
const { Svix, Webhook } = require("svix");

const [serverUrl, token] = process.argv.slice(2);

async function main() {
  const receiver = http.createServer().listen(0, "127.0.0.1");
  await once(receiver, "listening");
  const svix = new Svix(token, { serverUrl });

  await svix.eventType.create({ name: "user.signup", description: "Someone signed up" });
  const app = await svix.application.getOrCreate({ name: "Acme", uid: "acme" });
  const url = `http://127.0.0.1:${receiver.address().port}/`;
  const endpoint = await svix.endpoint.create("acme", { url, filterTypes: ["user.signup"], rateLimit: 50 });
  assert.deepEqual([endpoint.filterTypes, endpoint.rateLimit, endpoint.version], [["user.signup"], 50, 1]);

  async function deliver(eventId) {
    const arrival = once(receiver, "request", { signal: AbortSignal.timeout(60_000) });
    const message = await svix.message.create(app.id, { eventType: "user.signup", eventId, payload: { eventId } });
    const [request, response] = await arrival;
    const body = await text(request);
    response.end("thanks");
    assert.equal(request.headers["svix-id"], message.id);
    return (secret) => new Webhook(secret).verify(body, request.headers);
  }

  const { key } = await svix.endpoint.getSecret("acme", endpoint.id);
  assert.deepEqual((await deliver("one"))(key), { eventId: "one" });
  assert.deepEqual((await svix.message.get("acme", "one")).payload, { eventId: "one" });
  await assert.rejects(svix.message.create("acme", { eventType: "user.signup", eventId: "one", payload: {} }), {
    code: 409,
  });

  await svix.endpoint.rotateSecret("acme", endpoint.id, {});
  const rotated = await svix.endpoint.getSecret("acme", endpoint.id);
  assert.notEqual(rotated.key, key);
  const verify = await deliver("two");
  assert.deepEqual([verify(key), verify(rotated.key)], [{ eventId: "two" }, { eventId: "two" }]);
  assert.throws(() => verify(`whsec_${Buffer.alloc(24).toString("base64")}`));

  let attempts = [];
  for (const deadline = Date.now() + 60_000; attempts.length < 2 && Date.now() < deadline; await setTimeout(50)) {
    attempts = (await svix.messageAttempt.listByEndpoint("acme", endpoint.id)).data;
  }
  assert.deepEqual(
    attempts.map((it) => [it.status, it.response]),
    [
      [0, "thanks"],
      [0, "thanks"],
    ],
  );
  assert.equal((await svix.message.list("acme")).data.length, 2);
  assert.match((await svix.authentication.appPortalAccess("acme", {})).url, /#token=/);

  await svix.application.delete("acme");
  await assert.rejects(svix.application.get(app.id), { code: 404 });
  receiver.closeAllConnections();
  receiver.close();
  console.log("done");
}

main();
