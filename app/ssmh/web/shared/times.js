// Capture times. They are by the camera's clock, so no time zone may shift them.

const ISO = /^(\d{4}(?:-\d\d){0,2})(?:(?<=-\d\d-\d\d)[T ](\d\d:\d\d)|$)/;
const format = (options) => new Intl.DateTimeFormat("en", { ...options, timeZone: "UTC" });
const DAY = format({ dateStyle: "medium" });
const MOMENT = format({ dateStyle: "medium", timeStyle: "short" });
/** By the length of a period's bounds, the formats for one unit and for a range of them. */
const UNITS = {
  4: [format({ year: "numeric" }), format({ year: "numeric" })],
  7: [format({ year: "numeric", month: "long" }), format({ year: "numeric", month: "short" })],
  10: [DAY, DAY],
};

/** A range of years, months or days in words. `lt` is the first that is not in it. */
export function readablePeriod({ gte, lt }) {
  const [one, range] = UNITS[Math.max(gte?.length ?? 0, lt?.length ?? 0)];
  if (!gte) return `Before ${one.format(new Date(lt))}`;
  if (!lt) return `Since ${one.format(new Date(gte))}`;
  const [first, last] = [new Date(gte), new Date(new Date(lt) - 1)];
  const isOne = one.format(first) === one.format(last);
  return isOne ? one.format(first) : range.formatRange(first, last);
}

/** ISO 8601 text in words, as exact as it is given, or null for anything else. */
export function readableTime(text) {
  const [, day, time] = (typeof text === "string" && text.match(ISO)) || [];
  const date = new Date(`${day}T${time ?? "00:00"}Z`);
  // A browser takes February 30 for a day in March.
  if (!day || !date.toJSON()?.startsWith(day)) return null;
  return (time ? MOMENT : UNITS[day.length][0]).format(date);
}
