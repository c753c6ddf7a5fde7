/** Builds the page from nodes. Nothing here parses markup, so whatever users wrote stays text. */

export function byId<Kind extends Element = HTMLElement>(id: string): Kind {
  const found = document.querySelector<Kind>(`#${id}`);
  if (found === null) throw new Error(`The page has no element "${id}".`);
  return found;
}

export function html(tag: string, ...children: (Node | string)[]): HTMLElement {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

export function svg(
  tag: string,
  attributes: Record<string, string | number>,
  ...children: (Node | string)[]
): SVGElement {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** Leaves the list alone if it is the same, since a change would close it under the user's pointer. */
export function setOptions(
  list: HTMLSelectElement | HTMLDataListElement,
  options: [value: string, label: string][],
): void {
  const same = ([value, label]: string[], i: number): boolean =>
    list.options[i].value === value && list.options[i].textContent === label;
  if (options.length === list.options.length && options.every(same)) return;
  const chosen = list instanceof HTMLSelectElement ? list.value : undefined;
  list.replaceChildren(...options.map(([value, label]) => new Option(label, value, false, value === chosen)));
}

/** Leaves the same text alone, so that the user can select it. */
export function setText(element: Element, text: string): void {
  if (element.textContent !== text) element.textContent = text;
}

/** Adds or removes children until there are so many. */
export function setChildCount(parent: Element, count: number, tag: string): HTMLElement[] {
  while (parent.children.length > count) parent.lastElementChild?.remove();
  while (parent.children.length < count) parent.append(html(tag));
  return [...parent.children] as HTMLElement[];
}
