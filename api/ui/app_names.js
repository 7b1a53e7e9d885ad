// Operators know their customers by name, and most lists have only their ids.
import { orNull, path } from "./api.js";
import { nameOf } from "./format.js";
import { link } from "./widgets.js";

/** The app, or `null` if there is none with this id. @param {Page} page @param {string} app */
export const findApp = async (page, app) =>
  /^(?!_unknown$)[\w-]+$/.test(app)
    ? page.keep(`app ${app}`, () => page.get("/apps/{app}", { app }).catch(orNull))
    : null;

/** Loads the names, and returns a function that makes a link to one of the apps. @param {Page} page @param {(string | null | undefined)[]} ids */
export async function appLinks(page, ids) {
  const records = await Promise.all([...new Set(ids)].map((id) => (id ? findApp(page, id) : null)));
  return (/** @type {string} */ id) => {
    const record = records.find((record) => record?.id === id);
    return record ? link(path`/apps/${id}`, nameOf(record)) : id;
  };
}

/**
 * The app that a filter's text means: by its id, or by a whole name that only one has. Otherwise `others` are those that come close.
 * @param {Page} page @param {string | undefined} text
 */
export async function resolveApp(page, text) {
  if (!text) return { id: undefined, name: "all apps", others: null };
  const { apps } = await page.keep(`apps ${text}`, () => page.get("/apps", { q: text, limit: 10 }));
  const named = apps.filter(({ name }) => name.toLowerCase() === text.toLowerCase());
  const found = (await findApp(page, text)) ?? (named.length === 1 ? named[0] : null);
  return found ? { id: found.id, name: nameOf(found), others: null } : { id: text, name: text, others: apps };
}
