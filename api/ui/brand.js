// The operator's name, logo and colour.
import { h, partOfPage } from "./dom.js";

/** @type {{ name?: string, color?: string, has_logo?: boolean, has_public_catalogue?: boolean, has_sign_in?: boolean }} */
const brand = await fetch("brand.json")
  .then((response) => response.json())
  .catch(() => ({}));

export const brandName = brand.name ?? "Hookladder";
export const hasSignIn = brand.has_sign_in ?? false;
export const hasPublicCatalogue = brand.has_public_catalogue ?? false;

/** Whether black text is easier to read on `color` than white, by the luminance that WCAG defines. @param {string} color */
function isLight(color) {
  const [red, green, blue] = (color.match(/\w\w/g) ?? []).map((digits) => (Number.parseInt(digits, 16) / 255) ** 2.2);
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue > 0.18;
}

if (brand.color) {
  document.documentElement.style.setProperty("--brand", brand.color);
  document.documentElement.style.setProperty("--on-brand", isLight(brand.color) ? "#000" : "#fff");
}
if (brand.has_logo) partOfPage("link[rel=icon]").setAttribute("href", "logo");

/** Hookladder's own icon would look out of place beside another name. */
export function brandMark() {
  const image = brand.has_logo ? "logo" : !brand.name && "icon.svg";
  return h(".brand", image && h("img", { src: image, alt: "" }), brandName);
}
