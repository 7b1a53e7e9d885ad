// Publishes one event over AMQP, with a confirm.
//
//   npm install amqplib
//   echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | node publish.cjs acme
const { randomUUID } = require("node:crypto");
const { readFileSync } = require("node:fs");
const amqp = require("amqplib");

/** Resolves once the broker has the event on disk, and rejects otherwise. */
async function publish(url, namespace, appId, event) {
  const connection = await amqp.connect(url);
  try {
    const channel = await connection.createConfirmChannel();
    await new Promise((resolve, reject) => {
      // A message that reaches no queue is confirmed too, but is returned first.
      channel.on("return", () => reject(new Error("no queue took the event")));
      channel.on("error", reject);
      // `messageId` is the id of an event that has none.
      const options = { persistent: true, mandatory: true, messageId: randomUUID() };
      channel.publish(`${namespace}.events`, appId, event, options, (error) => (error ? reject(error) : resolve()));
    });
  } finally {
    await connection.close();
  }
}

const { HOOKLADDER_AMQP_URL, HOOKLADDER_NAMESPACE = "hookladder" } = process.env;
publish(HOOKLADDER_AMQP_URL, HOOKLADDER_NAMESPACE, process.argv[2], readFileSync(0));
