// How to verify a profile's signature, cut from the examples that the tests run.
import { h } from "./dom.js";
import { tabs } from "./lists.js";
import { code } from "./widgets.js";

/** The imports, the profile's function, and each function that it needs. @param {string} source @param {string} profile */
function excerpt(source, profile) {
  const blocks = source.split(/\n\n+(?=\S)/);
  const nameOf = (/** @type {string} */ block) => block.match(/^(?:function|def) (\w+)/)?.[1];
  const kept = new Set(blocks.filter((block) => nameOf(block) === profile.replace("-", "_")));
  if (kept.size === 0) return null;
  for (const block of kept) {
    for (const other of blocks) if (block.includes(`${nameOf(other)}(`)) kept.add(other);
  }
  const preamble = blocks.slice(0, blocks.findIndex(nameOf)).join("\n\n").split("\n");
  const imports = preamble.filter((line) => /^(const|import|from|Headers) /.test(line)).join("\n");
  return [imports, ...blocks.filter((block) => kept.has(block))].join("\n\n");
}

/** @param {Page} page @param {string} profile @param {Content} [hint] */
export async function verification(page, profile, hint) {
  const file = page.query.language === "python" ? "verify.py" : "verify.cjs";
  const source = await page.keep(file, async () => (await fetch(file, { signal: page.signal })).text());
  const example = excerpt(source, profile);
  const content = h(
    ".stack",
    tabs(page, "language", { "Node.js": "", Python: "python" }),
    h("p.muted", "Pass your secret, the headers with lower-case names, and the body's bytes before any JSON parsing."),
    hint && h("p.notice", hint),
    example ? code(example) : h("p", `“${profile}” is the sender's own format. Ask them how to verify it.`),
  );
  return h("details.card", h("summary", "Verify the signature"), content);
}
