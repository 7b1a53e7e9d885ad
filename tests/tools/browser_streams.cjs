// From a page at argv[2], opens an EventSource on argv[3] and a WebSocket on argv[4], and prints
// what they get. It ends with the event whose data is "last".
const launch = require("./browser.cjs");

(async () => {
  const [origin, ...streams] = process.argv.slice(2);
  const browser = await launch();
  const page = await browser.newPage();
  page.on("console", (message) => console.log(message.text()));
  await page.goto(origin);
  await page.evaluate(
    ([sseUrl, socketUrl]) =>
      new Promise((finish, fail) => {
        const source = new EventSource(sseUrl);
        source.onopen = () => console.log("sse open");
        source.addEventListener("user.created", (event) => {
          console.log(`sse ${event.lastEventId} ${event.data}`);
          if (JSON.parse(event.data).data === "last") finish();
        });
        const socket = new WebSocket(socketUrl);
        socket.onopen = () => console.log("ws open");
        socket.onmessage = (event) => console.log(`ws ${event.data}`);
        setTimeout(fail, 90_000);
      }),
    streams,
  );
  await browser.close();
})();
