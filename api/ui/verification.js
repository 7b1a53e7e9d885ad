// How to verify a profile's signature, cut from the examples that the tests run.
import { fill, h } from "./dom.js";
import { code, tabs } from "./widgets.js";

/** The imports, the profile's function, and each function that it needs. */
function excerpt(source, profile) {
  const blocks = source.split(/\n\n+(?=\S)/);
  const nameOf = (block) => block.match(/^(?:function|def) (\w+)/)?.[1];
  const kept = new Set(blocks.filter((block) => nameOf(block) === profile.replace("-", "_")));
  if (kept.size === 0) return null;
  for (const block of kept) {
    for (const other of blocks) if (block.includes(`${nameOf(other)}(`)) kept.add(other);
  }
  const preamble = blocks.slice(0, blocks.findIndex(nameOf)).join("\n\n").split("\n");
  const imports = preamble.filter((line) => /^(const|import|from|Headers) /.test(line)).join("\n");
  return [imports, ...blocks.filter((block) => kept.has(block))].join("\n\n");
}

export async function verification(profile) {
  const shown = h("div");
  const show = async (file) => {
    const example = excerpt(await (await fetch(file)).text(), profile);
    fill(
      shown,
      example ? code(example) : h("p", `“${profile}” is the sender's own format. Ask them how to verify it.`),
    );
  };
  await show("verify.cjs");
  const hint = h(
    "p.muted",
    "Pass your secret, the headers with lower-case names, and the body's bytes before any JSON parsing.",
  );
  const content = h(".stack", tabs({ "Node.js": "verify.cjs", Python: "verify.py" }, show), hint, shown);
  return h("details.card", h("summary", "Verify the signature"), content);
}
