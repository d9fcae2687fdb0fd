// What keys, double clicks and swipes mean, everywhere in the page.

const SWIPE_PIXELS = 50;

/** The key in lower case, if it was pressed alone and outside any field. Otherwise null. */
export function shortcut(event) {
  const modified = event.ctrlKey || event.metaKey || event.altKey;
  const inField = event.target.closest("input:not([type=checkbox]), select");
  return modified || event.defaultPrevented || inField ? null : event.key.toLowerCase();
}

/**
 * A double click on a button or link counts once, unless it has the class `repeats`. The second
 * click would land on whatever the first has put there: a confirmation, or the next suggestion.
 */
export function ignoreSecondClicks() {
  const ignore = (event) => {
    if (event.detail < 2 || !event.target.closest(":is(a, button):not(.repeats)")) return;
    event.preventDefault();
    event.stopPropagation();
  };
  addEventListener("click", ignore, { capture: true });
}

/** `listener` gets 1 for a swipe to the left, and -1 for one to the right. */
export function onSwipe(element, listener) {
  let start = null;
  const begin = ({ touches, target }) => {
    const isPanning = touches.length > 1 || visualViewport.scale > 1.01 || target.closest("input");
    start = isPanning ? null : touches[0];
    // A touch stays with its target, even when a thumbnail is replaced under the finger.
    target.addEventListener("touchmove", move);
    target.addEventListener("touchend", end, { once: true });
  };
  /** How far a finger has gone to the left, or 0 if it went mostly up or down. */
  const travel = ({ changedTouches: [now] }) => {
    if (!start) return 0;
    const [across, down] = [start.clientX - now.clientX, start.clientY - now.clientY];
    return Math.abs(across) > 2 * Math.abs(down) ? across : 0;
  };
  const move = (event) => {
    if (travel(event) && event.cancelable) event.preventDefault(); // Or the browser would go back.
  };
  const end = (event) => {
    if (Math.abs(travel(event)) > SWIPE_PIXELS) listener(Math.sign(travel(event)));
  };
  element.addEventListener("touchstart", begin, { passive: false }); // So that moves can be stopped.
}
