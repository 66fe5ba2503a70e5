// Draws slices of `grid`, whose voxels are the pixels of the image #voxels: see voxels.py.
const COLOURS = [[40, 11, 84], [101, 21, 150], [190, 50, 110], [240, 110, 40], [250, 190, 30], [253, 252, 190]];
const LEFT = 44, BELOW = 34, EDGE = 8, SHARPNESS = 2, MARK = "#2ee6d2";
const strides = [grid.shape[1] * grid.shape[2], grid.shape[2], 1];
const toIndex = (place, axis) => (place - grid.origin[axis]) / grid.spacing;
const toPlace = (index, axis) => grid.origin[axis] + index * grid.spacing;
const within = (value, most) => Math.min(Math.max(value, 0), most);
const nearest = point => point.map((place, axis) => within(Math.round(toIndex(place, axis)), grid.shape[axis] - 1));
const rounded = value => String(Number(value.toPrecision(3)));
const flat = grid.views.length === 1;
// Screen pixels to a voxel, the same in all panels.
const zoom = Math.min(...grid.views.map(([across, up]) =>
  Math.min((flat ? 560 : 620) / grid.shape[across], (flat ? 480 : 270) / grid.shape[up])));
let voxels, cursor = nearest(grid.start), ceiling = 1;

// The colour of a share of the scale, over grey. Faint values let the anatomy through.
function colour(share, grey) {
  const step = within(share, 0.9999) * (COLOURS.length - 1), low = Math.floor(step);
  const opacity = within(share / 0.15, 1);
  return COLOURS[low].map((from, channel) =>
    grey + opacity * (from + (step - low) * (COLOURS[low + 1][channel] - from) - grey));
}

// Image, shade and body for each voxel of a view: the largest of each over these layers.
function layer([across, up], first, last) {
  const values = new Float32Array(3 * grid.shape[across] * grid.shape[up]);
  for (let j = 0, at = 0; j < grid.shape[up]; j++)
    for (let i = 0; i < grid.shape[across]; i++, at += 3)
      for (let k = first; k <= last; k++) {
        const voxel = 4 * (i * strides[across] + j * strides[up] + k * strides[3 - across - up]);
        for (let c = 0; c < 3; c++) values[at + c] = Math.max(values[at + c], voxels[voxel + c] / 255);
      }
  return values;
}

function sized(canvas, width, height) {
  canvas.width = Math.round(SHARPNESS * width);
  canvas.height = Math.round(SHARPNESS * height);
  canvas.parentElement.style.width = width + "px";
  const pen = canvas.getContext("2d");
  pen.scale(SHARPNESS, SHARPNESS);
  Object.assign(pen, {font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle"});
  return pen;
}

function paint(pen, values, columns, rows) {
  const fine = zoom * SHARPNESS, picture = pen.createImageData((columns - 1) * fine, (rows - 1) * fine);
  for (let y = 0, at = 0; y < picture.height; y++)
    for (let x = 0; x < picture.width; x++, at += 4) {
      const u = x / fine, v = (picture.height - 1 - y) / fine, s = u % 1, t = v % 1;
      const low = 3 * (Math.floor(v) * columns + Math.floor(u)), high = low + 3 * columns;
      const mixed = c => (1 - t) * ((1 - s) * values[low + c] + s * values[low + 3 + c])
        + t * ((1 - s) * values[high + c] + s * values[high + 3 + c]);
      const body = within((mixed(2) - 0.5) * fine + 0.5, 1);
      if (!body) continue;
      picture.data.set(colour(mixed(0) ** 2 / ceiling, 62 + 75 * mixed(1)), at);
      picture.data[at + 3] = 255 * body;
    }
  pen.putImageData(picture, SHARPNESS * LEFT, SHARPNESS * EDGE);
}

// Round numbers between two, about that many of them.
function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 2), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough), first = Math.ceil(low / step);
  return Array.from({length: Math.floor(high / step) - first + 1}, (_, n) => Number(((first + n) * step).toPrecision(9)));
}

function drawPanel(canvas, view, isSlice) {
  const [across, up] = view, normal = 3 - across - up;
  const [width, height] = view.map(axis => (grid.shape[axis] - 1) * zoom);
  const pen = sized(canvas, LEFT + width + EDGE, EDGE + height + BELOW), floor = EDGE + height;
  const x = place => LEFT + toIndex(place, across) * zoom, y = place => floor - toIndex(place, up) * zoom;
  const range = (axis, count) => ticks(toPlace(0, axis), toPlace(grid.shape[axis] - 1, axis), count);
  const name = axis => "xyz"[axis] + (grid.unit ? ` (${grid.unit})` : "");
  const [first, last] = isSlice ? [cursor[normal], cursor[normal]] : [0, grid.shape[normal] - 1];
  paint(pen, layer(view, first, last), grid.shape[across], grid.shape[up]);
  pen.fillStyle = "#5d6875";
  pen.fillRect(LEFT, floor, width, 0.5);
  pen.fillRect(LEFT, EDGE, 0.5, height);
  for (const tick of range(across, width / 55)) {
    pen.fillRect(x(tick), floor, 0.5, 4);
    pen.fillText(tick, x(tick), floor + 12);
  }
  for (const tick of range(up, height / 40)) {
    pen.fillRect(LEFT - 4, y(tick), 4, 0.5);
    pen.fillText(tick, LEFT - 17, y(tick));
  }
  pen.fillText(name(across), LEFT + width / 2, floor + 26);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(name(up), -EDGE - height / 2, 7);
  pen.restore();
  pen.fillStyle = pen.strokeStyle = MARK;
  if (isSlice && !flat) {
    pen.globalAlpha = 0.6;
    pen.fillRect(LEFT + cursor[across] * zoom, EDGE, 0.5, height);
    pen.fillRect(LEFT, floor - cursor[up] * zoom, width, 0.5);
    return;
  }
  pen.font = "bold 13px system-ui, sans-serif";
  grid.targets.forEach(({centre, radius}, index) => {
    const size = radius / grid.spacing * zoom;
    pen.beginPath();
    pen.arc(x(centre[across]), y(centre[up]), size, 0, 2 * Math.PI);
    pen.stroke();
    const label = [index + 1, x(centre[across]) + 0.7 * size + 6, y(centre[up]) - 0.7 * size - 4];
    pen.save();
    Object.assign(pen, {strokeStyle: "#1c2430", lineWidth: 3}).strokeText(...label);
    pen.restore();
    pen.fillText(...label);
  });
}

function drawScale(canvas) {
  const width = 220, top = ceiling * grid.peak, pen = sized(canvas, width + 40, 36);
  for (let x = 0; x < width; x++) {
    pen.fillStyle = `rgb(${colour(x / width, 62)})`;
    pen.fillRect(20 + x, 2, 1.5, 14);
  }
  pen.fillStyle = "#5d6875";
  for (const tick of ticks(0, top, 5)) {
    pen.fillRect(20 + width * tick / top, 16, 0.5, 4);
    pen.fillText(rounded(tick), 20 + width * tick / top, 28);
  }
}

function drawSlices() {
  grid.views.forEach((view, index) => {
    const figure = document.querySelectorAll("#slices figure")[index], normal = 3 - view[0] - view[1];
    drawPanel(figure.querySelector("canvas"), view, true);
    if (flat) return;
    const place = toPlace(cursor[normal], normal).toFixed(within(1 - Math.floor(Math.log10(grid.spacing * 2)), 9));
    figure.querySelector("input").value = cursor[normal];
    figure.querySelector("figcaption").textContent = `${"xyz"[normal]} = ${place} ${grid.unit}`;
  });
}

function drawAll() {
  drawSlices();
  drawScale(document.querySelector("#scale canvas"));
  document.querySelectorAll("#projections canvas").forEach((canvas, n) => drawPanel(canvas, grid.views[n], false));
}

function listen(figure, [across, up]) {
  const canvas = figure.querySelector("canvas");
  figure.querySelector("input").oninput = event => {
    cursor[3 - across - up] = event.target.valueAsNumber;
    drawSlices();
  };
  canvas.onclick = event => {
    const shrunk = canvas.width / SHARPNESS / canvas.clientWidth, top = grid.shape[up] - 1;
    cursor[across] = within(Math.round((event.offsetX * shrunk - LEFT) / zoom), grid.shape[across] - 1);
    cursor[up] = within(Math.round(top - (event.offsetY * shrunk - EDGE) / zoom), top);
    drawSlices();
  };
}

addEventListener("load", () => {
  const image = document.getElementById("voxels"), canvas = document.createElement("canvas");
  const pen = Object.assign(canvas, {width: image.naturalWidth, height: image.naturalHeight}).getContext("2d");
  pen.drawImage(image, 0, 0);
  voxels = pen.getImageData(0, 0, canvas.width, canvas.height).data;
  if (!flat) grid.views.forEach((view, n) => listen(document.querySelectorAll("#slices figure")[n], view));
  document.querySelector("#scale input").oninput = event => {
    ceiling = 10 ** event.target.valueAsNumber;
    drawAll();
  };
  for (const row of document.querySelectorAll("[data-target]"))
    row.onclick = () => {
      cursor = nearest(grid.targets[row.dataset.target].centre);
      drawSlices();
      document.getElementById("slices").scrollIntoView({behavior: "smooth", block: "nearest"});
    };
  drawAll();
});
