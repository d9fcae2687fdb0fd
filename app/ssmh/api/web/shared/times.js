// Capture times. They are by the camera's clock, so no time zone may shift them.

const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)|$)/;
const format = (options) => new Intl.DateTimeFormat("en", { ...options, timeZone: "UTC" });
const DAY = format({ dateStyle: "medium" });
const MOMENT = format({ dateStyle: "medium", timeStyle: "short" });

/** ISO 8601 text in words, or null for anything else. */
export function readableTime(text) {
  const [, day, time] = (typeof text === "string" && text.match(ISO)) || [];
  const date = new Date(`${day}T${time ?? "00:00"}Z`);
  // A browser takes February 30 for a day in March.
  if (!day || !date.toJSON()?.startsWith(day)) return null;
  return (time ? MOMENT : DAY).format(date);
}
