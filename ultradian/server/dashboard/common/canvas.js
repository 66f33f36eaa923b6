// Drawing on a plain canvas, in CSS pixels.

export const font = (pixels = 11) => `${pixels}px system-ui, sans-serif`;

// Clears the canvas, and gives it as many pixels as the screen has for it.
export function prepared(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const ctx = canvas.getContext("2d");
  ctx.scale(devicePixelRatio, devicePixelRatio);
  ctx.font = font();
  return { ctx, width, height };
}

// As many whole words as fit, with an ellipsis if some are left out.
export function wordsThatFit(ctx, text, width) {
  const words = text.trim().split(/\s+/);
  let fitting = "";
  for (let count = 1; count <= words.length; count++) {
    const longer = words.slice(0, count).join(" ") + (count < words.length ? " …" : "");
    if (ctx.measureText(longer).width > width) break;
    fitting = longer;
  }
  return ctx.measureText(text).width <= width ? words.join(" ") : fitting || "…";
}
