// Shows the text of the bus or branch nearest to the pointer. figures/pointing.py writes the targets.
for (const frame of document.querySelectorAll(".pointed")) {
  const GRID = 10000, REACH_PX = 14, BUS_PX = 5;
  const targets = JSON.parse(frame.querySelector("script").textContent);
  const picture = frame.querySelector("svg"), tip = frame.querySelector(".tip");

  const toSegment = (x, y, x0, y0, x1, y1) => {
    const dx = x1 - x0, dy = y1 - y0;
    const along = Math.min(Math.max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy || 1), 0), 1);
    return Math.hypot(x - x0 - along * dx, y - y0 - along * dy);
  };

  const show = event => {
    const box = picture.getBoundingClientRect(), perPx = GRID / box.width;
    const left = event.clientX - box.left, top = event.clientY - box.top;
    const x = left * perPx, y = top * perPx;
    let text = null, least = REACH_PX * perPx;
    for (const [words, ...path] of targets) {
      // A bus has a head start, or the branches that end on it would always be as near.
      let distance = path.length === 2 ? Math.hypot(x - path[0], y - path[1]) - BUS_PX * perPx : Infinity;
      for (let k = 0; k + 3 < path.length; k += 2) distance = Math.min(distance, toSegment(x, y, ...path.slice(k, k + 4)));
      if (distance <= least) [text, least] = [words, distance];
    }
    tip.hidden = text === null;
    tip.textContent = text;
    tip.style.left = `${left > box.width / 2 ? left - tip.offsetWidth - 12 : left + 12}px`;
    tip.style.top = `${top + 12}px`;
  };
  frame.addEventListener("pointermove", show);
  frame.addEventListener("pointerdown", show);
  frame.addEventListener("mouseleave", () => { tip.hidden = true; });
}
