// Changes to the page. Text only ever goes in as text, and what has not changed is left alone, so
// that a selection, the focus and a screen reader's place all survive a refresh.

import { count, counted } from "./format.js";

/** @typedef {"good" | "warn" | "bad" | "idle"} Tone */

const AT_FIRST = 10;
const MORE = 100;

/**
 * @template {Element} T
 * @param {string} selector @param {new () => T} type @param {ParentNode} within
 */
export function find(selector, type, within = document) {
  const found = within.querySelector(selector);
  if (found instanceof type) return found;
  throw new Error(`the page has no ${selector}`);
}

/** @param {string} selector @param {ParentNode} within */
export const part = (selector, within = document) => find(selector, HTMLElement, within);

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {string} className @param {(Node | string)[]} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/** @param {string} template The id of a `<template>`. */
export const copyOf = (template) => find(`template#${template}`, HTMLTemplateElement).content.cloneNode(true);

/** @param {HTMLElement} element @param {string} text @param {Tone} [tone] */
export function write(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone) element.dataset.tone = tone;
}

/** Replaces those children that differ. @param {Element} parent @param {Element[]} children */
export function fill(parent, children) {
  const present = [...parent.children];
  for (const [index, child] of children.entries()) {
    const old = present[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  }
  for (const extra of present.slice(children.length)) extra.remove();
}

/** @param {Element} element */
export const hasFocus = (element) => element.contains(document.activeElement);

/** Elements that stand for named things, in an order that may change. @template {{element: Element}} View */
export class List {
  /** @type {Map<string, View>} */
  #views = new Map();

  /** @param {Element} parent @param {(name: string) => View} create */
  constructor(parent, create) {
    this.parent = parent;
    this.create = create;
  }

  /**
   * Shows the first `limit` items, and the one with the focus wherever it now belongs.
   * @template {{name: string}} Item
   * @param {Item[]} items
   * @param {number} limit
   * @param {boolean} hold Keeps the present items in their present order instead.
   * @returns {[View, Item][]}
   */
  show(items, limit, hold) {
    const inUse = (/** @type {Item} */ { name }) => {
      const view = this.#views.get(name);
      return view !== undefined && hasFocus(view.element);
    };
    const shown = hold
      ? [...this.#views.keys()].flatMap((name) => items.find((item) => item.name === name) ?? [])
      : items.filter((item, index) => index < limit || inUse(item));
    /** @type {[View, Item][]} */
    const pairs = shown.map((item) => [this.#views.get(item.name) ?? this.create(item.name), item]);
    this.#views = new Map(pairs.map(([view, item]) => [item.name, view]));
    arrange(
      this.parent,
      pairs.map(([view]) => view.element),
    );
    return pairs;
  }
}

/** An element that is moved loses the focus, so the others move round it. @param {Element} parent @param {Element[]} wanted */
function arrange(parent, wanted) {
  const present = [...parent.children];
  if (present.length === wanted.length && present.every((child, index) => child === wanted[index])) return;
  const anchor = wanted.find(hasFocus);
  if (!anchor) return parent.replaceChildren(...wanted);
  for (const child of present) if (child !== anchor) child.remove();
  anchor.before(...wanted.slice(0, wanted.indexOf(anchor)));
  anchor.after(...wanted.slice(wanted.indexOf(anchor) + 1));
}

/** A button that lengthens a list. */
export class More {
  limit = AT_FIRST;

  /** @param {HTMLElement} button @param {string} noun @param {() => void} redraw */
  constructor(button, noun, redraw) {
    this.button = button;
    this.noun = noun;
    button.addEventListener("click", () => {
      this.limit += MORE;
      redraw();
    });
  }

  /** @param {number} left How many are not shown. */
  offer(left) {
    this.button.hidden = left <= 0;
    const more = counted(Math.min(left, MORE), `more ${this.noun}`);
    write(this.button, left > MORE ? `Show ${more}, of ${count(left)}` : `Show ${more}`);
  }
}
