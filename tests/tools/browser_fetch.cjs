// From a page of ORIGIN, makes each request and prints the statuses: browser_fetch.cjs ORIGIN API TOKEN REQUESTS
const launch = require("./browser.cjs");

(async () => {
  const [origin, api, token, requests] = process.argv.slice(2);
  const browser = await launch();
  const page = await browser.newPage();
  await page.goto(origin);
  const statuses = await page.evaluate(
    ([api, token, requests]) => {
      const headers = { authorization: `Bearer ${token}`, "last-event-id": "0" };
      const call = ([method, path]) =>
        fetch(api + path, { method, headers }).then(
          ({ status }) => status,
          () => 0,
        );
      return Promise.all(requests.map(call));
    },
    [api, token, JSON.parse(requests)],
  );
  console.log(JSON.stringify(statuses));
  await browser.close();
})();
