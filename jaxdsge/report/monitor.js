// The browser's half of monitor.py. Names from the model are only ever set as text.

const MAIN = "#2f78ba", SECOND = "#c2571a";
const CHAIN_COLOURS = [MAIN, SECOND, "#3b8f5a", "#8a5fb0", "#d9a520", "#4fb0c6", "#b03a5b"];
const MARGIN = { left: 54, right: 12, top: 6, bottom: 18 };
const R_LIMIT = 1.1, LISTED_CHANGES = 4, PATIENCE_MS = 2000;
const UNANSWERED = "This click waits for the kernel. If a cell is running, let it end or interrupt it.";

const LAYOUT = `
<div class="row">
  <strong class="model"></strong><span class="state"></span><span class="status"></span>
</div>
<progress max="1"></progress>
<div class="panels">
  <div class="wide">
    <label class="caption">Traces of <select name="parameter"></select></label>
    <canvas class="traces"></canvas>
  </div>
  <div class="wide"><div class="caption">Log posterior</div><canvas class="density"></canvas></div>
  <div><div class="caption">Recent acceptance, by chain</div><canvas class="acceptance"></canvas></div>
  <div><div class="caption">R, which should stay below ${R_LIMIT}</div><canvas class="r"></canvas></div>
  <div>
    <div class="caption" title="The geometric means of their eigenvalues">
      <span class="first">V</span> and <span class="second">W</span> should settle and agree
    </div>
    <canvas class="variances"></canvas>
  </div>
</div>
<div class="row population">
  <label>gamma <input name="gamma" inputmode="decimal"></label>
  <label>innovation <input name="innovation" inputmode="decimal"></label>
  <label>mutation probability <input name="mutation_probability" inputmode="decimal"></label>
  <button name="set">Apply</button>
</div>
<div class="row population">
  <label>The <input name="n" value="1" inputmode="numeric" aria-label="chains to restart"></label>
  <label>worst chains by
    <select name="by"><option>posterior</option><option>acceptance</option></select>
  </label>
  <button name="restart_worst">Restart</button>
</div>
<div class="row">
  <button name="end_burn_in">End burn-in</button>
  <button name="pause">Pause</button><button name="resume">Resume</button>
  <button name="stop">Stop</button>
  <label class="apart">Show
    <select name="span"><option value="0.5">the later half</option><option value="0">all sweeps</option></select>
  </label>
  <label>Update every
    <select name="seconds"><option>0.25</option><option>1</option><option>5</option><option>30</option></select> s
  </label>
</div>
<div class="refusal" role="alert"></div>
<div class="changes"></div>`;

function numbers(bytes) {
  return new Float64Array(bytes.buffer.slice(bytes.byteOffset, bytes.byteOffset + bytes.byteLength));
}

function rowsOf(values, length) {
  const count = length ? values.length / length : 0;
  return Array.from({ length: count }, (_, i) => values.subarray(i * length, (i + 1) * length));
}

// Round numbers between two ends, with as many digits as tell them apart.
function ticks(low, high, count, leastStep = 0) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, power * [1, 2, 5, 10].find((m) => m * power >= rough));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(0, Math.floor(high / step) - first + 1) }, (_, i) => (first + i) * step);
}

function written(value, digits = 10) {
  const short = Number(value.toPrecision(digits)), size = Math.abs(short);
  return size >= 1e6 || (size && size < 1e-4) ? short.toExponential() : String(short);
}

// Clears a canvas, draws its axes, and returns the pen with the maps from data to pixels.
function axes(canvas, [left, right], [low, high], logs = false) {
  const width = canvas.clientWidth, height = canvas.clientHeight, ratio = window.devicePixelRatio || 1;
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  const pen = canvas.getContext("2d"), bottom = height - MARGIN.bottom, end = width - MARGIN.right;
  const x = (value) => MARGIN.left + ((value - left) / (right - left)) * (end - MARGIN.left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "10px sans-serif", textAlign: "center", textBaseline: "top" });
  pen.fillStyle = pen.strokeStyle = getComputedStyle(canvas).color;
  for (const tick of ticks(left, right, width / 70, 1)) pen.fillText(written(tick), x(tick), bottom + 4);
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  const marks = logs ? ticks(low, high, 4, 1).map((t) => [t, 10 ** t]) : ticks(low, high, 5).map((t) => [t, t]);
  for (const [place, value] of marks) pen.fillText(written(value), MARGIN.left - 4, y(place));
  pen.fillRect(MARGIN.left, MARGIN.top, 0.6, bottom - MARGIN.top);
  pen.fillRect(MARGIN.left, bottom, end - MARGIN.left, 0.6);
  pen.beginPath();
  pen.rect(MARGIN.left, MARGIN.top, end - MARGIN.left, bottom - MARGIN.top);
  pen.clip();
  return { pen, x, y, height };
}

function stroke({ pen, x, y }, xs, ys, colour, lineWidth, dashes = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth }).setLineDash(dashes);
  pen.beginPath();
  xs.forEach((at, i) => Number.isFinite(ys[i]) && pen.lineTo(x(at), y(ys[i])));
  pen.stroke();
}

// Lines over the sweeps. Burn-in is shaded, and each change is marked.
function lines(canvas, view, span, xs, rows, { lineWidth = 0.6, including = [], mayLog = false }) {
  const visible = (row) => [...row.filter((value, i) => xs[i] >= span[0] && Number.isFinite(value))];
  const values = rows.flatMap(visible).concat(including);
  let low = values.reduce((a, b) => Math.min(a, b), Infinity);
  let high = values.reduce((a, b) => Math.max(a, b), -Infinity);
  if (!values.length) [low, high] = [0, 1];
  const logs = mayLog && low > 0 && high > 100 * low, scaled = logs ? Math.log10 : (value) => value;
  [low, high] = [scaled(low), scaled(high)];
  const room = Math.max(0.05 * (high - low), 1e-9 * Math.abs(high)) || 1;
  const chart = axes(canvas, span, [low - room, high + room], logs), { pen, x, height } = chart;
  pen.fillStyle = "rgba(128, 128, 128, 0.13)";
  pen.fillRect(0, 0, x(view.burn_in), height);
  for (const [sweep] of view.changes) stroke(chart, [sweep, sweep], [low - room, high + room], "grey", 1, [3, 3]);
  for (const level of including.slice(1)) stroke(chart, span, [level, level].map(scaled), SECOND, 1, [5, 3]);
  rows.forEach((row, i) => stroke(chart, xs, row.map(scaled), CHAIN_COLOURS[i % CHAIN_COLOURS.length], lineWidth));
}

function bars(canvas, shares) {
  const { pen, x, y } = axes(canvas, [-0.6, shares.length - 0.4], [0, 1]);
  pen.fillStyle = MAIN;
  shares.forEach((share, i) => pen.fillRect(x(i - 0.4), y(share), x(0.8) - x(0), y(0) - y(share)));
}

function render({ model, el }) {
  const root = Object.assign(document.createElement("div"), { className: "jaxdsge-monitor", innerHTML: LAYOUT });
  root.dataset.lmSuppressShortcuts = "true";
  el.append(root);
  const part = (name) => root.querySelector(`.${name}`), field = (name) => root.querySelector(`[name=${name}]`);
  const settings = ["gamma", "innovation", "mutation_probability"].map(field);
  let waiting;
  function send(control, given = {}) {
    model.send({ control, arguments: given });
    waiting ??= setTimeout(() => (part("refusal").textContent = UNANSWERED), PATIENCE_MS);
  }
  function answered(refusal) {
    waiting = clearTimeout(waiting);
    part("refusal").textContent = refusal;
  }
  // What is no number goes as it was typed, so that the refusal can quote it.
  const typed = ({ value }) => (value.trim() && Number.isFinite(Number(value)) ? Number(value) : value);

  function draw() {
    const view = model.get("view");
    if (!root.clientWidth) return;
    const series = Object.fromEntries(Object.entries(view.arrays).map(([name, bytes]) => [name, numbers(bytes)]));
    const last = Math.max(series.sweeps.at(-1) ?? 0, 10), span = [last * Number(field("span").value), last];
    lines(part("traces"), view, span, series.sweeps, rowsOf(series.traces, series.sweeps.length), {});
    lines(part("density"), view, span, series.sweeps, rowsOf(series.log_posterior, series.sweeps.length), {});
    bars(part("acceptance"), series.acceptance);
    lines(part("r"), view, span, series.judged, [series.R], { lineWidth: 1.5, including: [1, R_LIMIT], mayLog: true });
    lines(part("variances"), view, span, series.judged, [series.V, series.W], { lineWidth: 1.5, mayLog: true });
  }

  function update() {
    const view = model.get("view");
    for (const name of ["model", "state", "status"]) part(name).textContent = view[name];
    part("state").dataset.state = view.state;
    const changes = view.changes.slice(-LISTED_CHANGES).map(([sweep, what]) => `${what} (sweep ${sweep})`);
    part("changes").textContent = changes.length ? `Last changes: ${changes.join("; ")}` : "";
    root.querySelector("progress").value = view.done;
    for (const input of settings) {
      const busy = input === root.getRootNode().activeElement || "edited" in input.dataset;
      if (!busy) input.value = view.settings[input.name] ?? "";
    }
    for (const row of root.querySelectorAll(".population")) row.hidden = !("gamma" in view.settings);
    for (const control of root.querySelectorAll("button, .population :is(input, select)")) control.disabled = view.over;
    field("end_burn_in").disabled = view.over || !view.burning;
    field("pause").hidden = view.state === "paused";
    field("resume").hidden = view.state !== "paused";
    field("parameter").value = model.get("parameter");
    field("seconds").value = model.get("seconds");
    draw();
  }

  // Only what was edited is sent: a gamma that is set is no longer tuned.
  field("set").onclick = () => {
    const edited = settings.filter((input) => "edited" in input.dataset);
    for (const input of edited) delete input.dataset.edited;
    send("set", Object.fromEntries(edited.map((input) => [input.name, typed(input)])));
  };
  for (const input of settings) {
    input.oninput = () => (input.dataset.edited = "");
    input.onkeydown = (event) => event.key === "Enter" && field("set").click();
  }
  field("restart_worst").onclick = () => send("restart_worst", { n: typed(field("n")), by: field("by").value });
  for (const name of ["end_burn_in", "pause", "resume", "stop"]) field(name).onclick = () => send(name);
  field("parameter").append(...model.get("view").parameters.map((name, i) => new Option(name, i)));
  for (const name of ["parameter", "seconds"]) {
    field(name).onchange = () => {
      model.set(name, Number(field(name).value));
      model.save_changes();
    };
  }
  field("span").onchange = draw;

  const resizing = new ResizeObserver(draw);
  resizing.observe(root);
  model.on("change:view", update);
  model.on("msg:custom", (answer) => answered(answer.refusal));
  update();
  return () => resizing.disconnect();
}

export default { render };
