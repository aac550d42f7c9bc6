// Keeps the page current, and shows a scan's images. It only ever reads from the server.
"use strict";

const REFRESH_MS = 2000;
const FRAME_MS = 50;
const SLICE_MS = 150;
const MOST_CACHED_BYTES = 512 << 20;

const byId = (id) => document.getElementById(id);
const clamp = (value, count) => Math.min(Math.max(value, 0), count - 1);
const rounded = (value) => Number(value.toPrecision(5));

/** Fetches each image's stored levels once, and forgets the oldest. */
class PixelCache {
  #entries = new Map();
  #bytes = 0;

  get(image) {
    if (!this.#entries.has(image.uid)) {
      this.#entries.set(image.uid, { bytes: image.bytes, levels: this.#fetch(image) });
      this.#bytes += image.bytes;
      for (const uid of this.#entries.keys()) {
        if (this.#bytes <= MOST_CACHED_BYTES || uid === image.uid) break;
        this.#forget(uid);
      }
    }
    return this.#entries.get(image.uid).levels;
  }

  #forget(uid) {
    this.#bytes -= this.#entries.get(uid)?.bytes ?? 0;
    this.#entries.delete(uid);
  }

  async #fetch(image) {
    try {
      const response = await fetch(`${location.pathname}/${image.uid}.raw`);
      if (!response.ok) return null;
      return new (image.signed ? Int16Array : Uint16Array)(await response.arrayBuffer());
    } catch {
      this.#forget(image.uid); // the server may be back in a moment
      return null;
    }
  }
}

/** A series' images as slices, each a list of frames. */
function slicesOf(images) {
  const slices = new Map();
  for (const image of images) {
    const first = image.instance - (image.frame < image.frames ? image.frame : 0);
    if (!slices.has(first)) slices.set(first, []);
    slices.get(first).push(image);
  }
  return [...slices.values()];
}

class Viewer {
  #cache = new PixelCache();
  #series = [];
  #window = null; // the user's [level, width]; otherwise each image's own
  #shown = null;
  #playing = null;

  constructor() {
    byId("series").onchange = () => this.#openSeries();
    byId("slice").oninput = byId("frame").oninput = () => this.#show();
    byId("fit").onchange = window.onresize = () => this.#fit();
    byId("play").onclick = () => this.#togglePlay();
    byId("reset").onclick = () => this.#setWindow(null);
    byId("level").onchange = byId("width").onchange = () =>
      this.#setWindow([Number(byId("level").value), Number(byId("width").value)]);
    byId("picture").onpointerdown = (event) => byId("picture").setPointerCapture(event.pointerId);
    byId("picture").onpointermove = (event) => this.#point(event);
    byId("stage").addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    document.onkeydown = (event) => this.#key(event);
  }

  /** Takes the scan's series as they are now, and stays on the same image. */
  update(series) {
    const isFirst = !this.#series.length;
    this.#series = series.map(slicesOf);
    if (!series.length) return;
    byId("viewer").hidden = false;
    series.forEach((images, index) => {
      const option = byId("series").options[index] ?? byId("series").appendChild(new Option("", index));
      const count = `${images.length} image${images.length === 1 ? "" : "s"}`;
      option.text = `Series ${images[0].series}${images[0].is_phase ? " (phase)" : ""}, ${count}`;
    });
    if (isFirst) this.#openSeries();
    else this.#show();
  }

  get #slices() {
    return this.#series[byId("series").value];
  }

  get #frames() {
    return this.#slices[clamp(byId("slice").valueAsNumber, this.#slices.length)];
  }

  #openSeries() {
    this.#window = null;
    byId("slice").max = this.#slices.length - 1;
    byId("slice").value = this.#slices.length >> 1; // the ends of a stack are often empty
    byId("frame").value = 0;
    this.#show();
  }

  async #show() {
    byId("slice").max = this.#slices.length - 1;
    byId("frame").max = this.#frames.length - 1;
    byId("stack").hidden = this.#slices.length < 2;
    byId("loop").hidden = this.#frames.length < 2;
    byId("play").hidden = byId("stack").hidden && byId("loop").hidden;
    const current = () => this.#frames[byId("frame").valueAsNumber];
    const image = current();
    const levels = await this.#cache.get(image);
    if (image.uid !== current()?.uid) return; // the user has moved on
    this.#shown = { image, levels };
    const [rows, columns] = image.shape;
    const lack = levels ? "" : ", no longer kept by the server";
    byId("place").value = `Image ${image.instance}, ${columns} × ${rows}${lack}`;
    byId("marks").textContent = image.marks;
    byId("marks").hidden = !image.marks;
    this.#draw();
  }

  #draw() {
    const { image, levels } = this.#shown;
    const [level, width] = this.#window ?? image.window;
    const canvas = byId("picture");
    [canvas.height, canvas.width] = image.shape;
    for (const [id, value] of [["level", level], ["width", width]]) {
      if (document.activeElement !== byId(id)) byId(id).value = rounded(value);
    }
    this.#fit();
    if (!levels) return;
    const picture = new ImageData(canvas.width, canvas.height);
    const gain = (255 * image.scale) / width;
    const offset = 255 * (0.5 - level / width);
    for (let from = 0, to = 0; from < levels.length; from++, to += 4) {
      picture.data[to] = picture.data[to + 1] = picture.data[to + 2] = levels[from] * gain + offset;
      picture.data[to + 3] = 255;
    }
    canvas.getContext("2d").putImageData(picture, 0, 0);
  }

  /** Always in true proportion. Unfitted, the finer axis has one screen pixel a pixel. */
  #fit() {
    if (!this.#shown) return;
    const { shape, spacing_mm: spacing } = this.#shown.image;
    const [height, width] = shape.map((count, axis) => (count * spacing[axis]) / Math.min(...spacing));
    const stage = byId("stage");
    const zoom = byId("fit").checked ? Math.min(stage.offsetHeight / height, stage.offsetWidth / width) : 1;
    byId("picture").style.height = `${Math.floor(height * zoom)}px`;
    byId("picture").style.width = `${Math.floor(width * zoom)}px`;
  }

  #setWindow(levelAndWidth) {
    if (!this.#shown || (levelAndWidth && !(levelAndWidth[1] > 0))) return;
    this.#window = levelAndWidth;
    this.#draw();
  }

  #point(event) {
    if (!this.#shown?.levels) return;
    const { image, levels } = this.#shown;
    if (event.buttons === 1) {
      const [level, width] = this.#window ?? image.window;
      this.#setWindow([level + (width * event.movementY) / 300, width * Math.exp(event.movementX / 200)]);
    }
    const [rows, columns] = image.shape;
    const row = clamp(Math.floor((event.offsetY / event.target.clientHeight) * rows), rows);
    const column = clamp(Math.floor((event.offsetX / event.target.clientWidth) * columns), columns);
    byId("value").value = `row ${row}, column ${column}: ${rounded(levels[row * columns + column] * image.scale)}`;
  }

  /** Slices stop at their ends unless they are being played; frames always go round. */
  #step(id, by, wraps = id === "frame") {
    const slider = byId(id);
    const count = Number(slider.max) + 1;
    const next = slider.valueAsNumber + by;
    slider.value = wraps ? (next + count) % count : clamp(next, count);
    return this.#show();
  }

  #wheel(event) {
    const stage = byId("stage");
    if (event.ctrlKey || !event.deltaY || stage.scrollHeight > stage.clientHeight) return;
    event.preventDefault();
    this.#step(this.#slices.length > 1 ? "slice" : "frame", Math.sign(event.deltaY));
  }

  #key(event) {
    const steps = { ArrowUp: ["slice", -1], ArrowDown: ["slice", 1], ArrowLeft: ["frame", -1], ArrowRight: ["frame", 1] };
    if (!this.#shown || event.altKey || event.target.matches("input, select")) return;
    if (steps[event.key]) this.#step(...steps[event.key]);
    else if (event.key === " " && !event.target.matches("button")) this.#togglePlay();
    else return;
    event.preventDefault();
  }

  async #togglePlay() {
    const run = (this.#playing = this.#playing ? null : {});
    byId("play").textContent = run ? "Pause" : "Play";
    while (run && this.#playing === run) {
      const isLoop = this.#frames.length > 1;
      const pause = new Promise((resolve) => setTimeout(resolve, isLoop ? FRAME_MS : SLICE_MS));
      await Promise.all([this.#step(isLoop ? "frame" : "slice", 1, true), pause]);
    }
  }
}

const viewer = byId("viewer") && new Viewer();
let lastText = "";

function showLive() {
  viewer?.update(JSON.parse(byId("live").dataset.series));
  if ("refresh" in byId("live").dataset) setTimeout(refresh, REFRESH_MS);
}

async function refresh() {
  try {
    const text = await (await fetch(location.href)).text();
    if (text !== lastText) {
      const page = new DOMParser().parseFromString(text, "text/html");
      const live = page.getElementById("live");
      if (!live) throw new Error("not a status page");
      byId("live").replaceWith(live);
      document.title = page.title;
      lastText = text;
    }
    byId("stale").hidden = true;
  } catch {
    byId("stale").hidden = false;
  }
  showLive();
}

showLive();
