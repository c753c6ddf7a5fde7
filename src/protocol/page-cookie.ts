/**
 * The cookie in which the dashboard names its own origin. A browser sends it only to the host that the page came
 * from, so a broker can tell its own page although a proxy has replaced the Host header.
 */
export function pageCookie(origin: string): string {
  return `rangecast-page=${encodeURIComponent(origin)}`;
}
