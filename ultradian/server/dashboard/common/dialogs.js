// Asking before something that cannot be taken back, and telling what must not be missed.

import { button, el } from "./dom.js";

// Resolves to the value of the button that closed it.
function show(title, ...content) {
  const form = el("form", { class: "stack", method: "dialog" }, el("h2", { id: "dialog-title" }, title), ...content);
  const dialog = el("dialog", { class: "card", "aria-labelledby": "dialog-title" }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue);
    };
  });
}

const buttonRow = (...buttons) => el("div", { class: "row" }, el("span", { class: "spacer" }), ...buttons);

// Resolves to whether the person agreed. With `mustType`, they agree by typing those words.
export async function confirmed({ title, words, action, mustType }) {
  const agree = el("button", { class: mustType && "danger", value: "agreed", disabled: Boolean(mustType) }, action);
  const cancel = button("Cancel", () => cancel.closest("dialog").close());
  const input = el("input", { oninput: () => (agree.disabled = input.value !== mustType), autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  const typed = mustType && el("label", { class: "stack" }, el("span", {}, "To confirm, type ", el("b", { class: "exact" }, mustType)), input);
  return (await show(title, el("p", {}, words), typed, buttonRow(cancel, agree))) === "agreed";
}

export const tell = (title, sentences) => show(title, ...sentences.map((sentence) => el("p", {}, sentence)), buttonRow(el("button", {}, "Close")));
