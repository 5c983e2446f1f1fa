// The table of nodes and the chart. `explorer.py` packs the data. Labels only ever become text.
"use strict";
(() => {
  if (!window.DecompressionStream) return;
  const part = id => document.getElementById(id);
  const data = JSON.parse(part("explorer-data").textContent);
  const MISSING = -32768, DAY = 86400, MOST_ROWS = 300, FEWEST_STEPS = 4;
  const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
  const BLUE = "#0072b2", MUTED = "#5c6675", RULE = "#e2e6eb";
  const LOOKS = {
    y: { stroke: "#1c2430", width: 1.2 },
    forecast: { stroke: BLUE, width: 1.8 },
    lower: { stroke: "#0072b240", width: 0.5 },
    upper: { stroke: "#0072b240", width: 0.5 },
    naive: { stroke: "#8a93a0", dash: [4, 3], show: false },
    benchmark: { stroke: "#e69f00", show: false },
  };
  const OTHERS = ["#009e73", "#cc79a7", "#d55e00", "#56b4e9"];

  const expand = runs => runs.flatMap(([value, count]) => Array(count).fill(value));
  const times = [data.start], offsets = expand(data.offsets);
  for (const gap of expand(data.gaps)) times.push(times.at(-1) + gap);
  const last = times.length - 1, keys = (data.series ?? []).map(([key]) => key);
  const state = { view: 0, row: 0, sort: null, down: false, asked: 0, placed: false };
  let chart;

  /** The first step for which `test` holds, or one past the last. */
  function firstStep(test) {
    let low = 0, high = last + 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (test(middle)) high = middle; else low = middle + 1;
    }
    return low;
  }
  // The study's clock, whatever the reader's zone is.
  const local = time => time + offsets[Math.max(firstStep(step => times[step] > time) - 1, 0)];
  const stamp = time => new Date(local(time) * 1000).toISOString().slice(0, 16).replace("T", " ");
  const dayOf = step => stamp(times[step]).slice(0, 10);

  const minus = text => text.replace("-", "−");
  const share = (value, signDisplay = "negative") => minus(value.toLocaleString("en", {
    style: "percent", minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay,
  }));
  const number = (value, digits = 4) => minus(value.toLocaleString("en", {
    maximumSignificantDigits: digits,
    notation: value && (Math.abs(value) >= 1e9 || Math.abs(value) < 1e-4) ? "scientific" : "standard",
  }));
  const FORMATS = {
    text: value => value,
    share: value => share(value),
    signed: value => share(value, "exceptZero"),
    gain: value => Math.abs(value) < 0.0005 ? "no change" : `${share(Math.abs(value))} ${value > 0 ? "better" : "worse"}`,
    number: value => number(value, Math.abs(value) >= 1000 ? String(Math.round(Math.abs(value))).length : 4),
    error: (value, row) => `${share(value)} ${row.at(-1)}`,
  };

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  async function decode([power, text]) {
    const packed = new Blob([Uint8Array.from(atob(text), letter => letter.charCodeAt(0))]);
    const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const codes = keys.map((_, series) => {
      const own = new Int16Array(times.length);
      for (let step = 0, at = series * own.length; step <= last; step++, at++) {
        const code = bytes[at] + 256 * bytes[at + bytes.length / 2];
        own[step] = (step ? own[step - 1] : 0) + ((code >> 1) ^ -(code & 1));
      }
      return own;
    });
    return codes.map((own, series) => {
      const base = codes[data.bases[series]];
      const whole = base ? own.map((code, step) => code + base[step]) : own;
      return Array.from(whole, code => (code === MISSING ? null : code * 10 ** power));
    });
  }

  // The chart

  function tickLabels(_, ticks, axis, space, gap) {
    return ticks.map(tick => {
      const text = stamp(tick), month = MONTHS[text.slice(5, 7) - 1];
      if (gap >= 28 * DAY) return `${month} ${text.slice(0, 4)}`;
      return gap >= DAY || text.endsWith("00:00") ? `${+text.slice(8, 10)} ${month}` : text.slice(11);
    });
  }

  function shadeAhead({ ctx, bbox }) {
    if (!(data.ahead <= last)) return;
    const left = Math.max(chart.valToPos(times[data.ahead], "x", true), bbox.left);
    ctx.save();
    ctx.fillStyle = "#f1f3f6";
    ctx.fillRect(left, bbox.top, Math.max(bbox.left + bbox.width - left, 0), bbox.height);
    ctx.restore();
  }

  function size() {
    const width = part("chart").clientWidth;
    return { width, height: width < 500 ? 250 : 320 };
  }

  function createChart() {
    const axis = { stroke: MUTED, grid: { stroke: RULE, width: 1 }, ticks: { show: false } };
    const value = (_, own) => (own == null ? "–" : number(own, 5));
    const series = (data.series ?? []).map(([key, label], position) => ({
      label, value, points: { show: times.length <= 60 && !["lower", "upper"].includes(key) },
      ...(Object.hasOwn(LOOKS, key) ? LOOKS[key] : { stroke: OTHERS[position % OTHERS.length] }),
    }));
    const [lower, upper] = [keys.indexOf("lower"), keys.indexOf("upper")];
    for (const [position, side] of [[lower, "from"], [upper, "to"]].filter(([at]) => at >= 0)) {
      series[position].label = side === "from" ? `${data.interval}% from` : side;
      series[position].class = data.interval === null ? "absent" : "bound";
    }
    chart = new uPlot({
      ...size(),
      padding: [12, 22, 0, 0],
      tzDate: time => uPlot.tzDate(new Date(local(time) * 1000), "Etc/UTC"),
      series: [{ label: "time", value: (_, time) => (time == null ? "–" : stamp(time)) }, ...series],
      bands: lower < 0 ? [] : [{ series: [upper + 1, lower + 1], fill: "#0072b226" }],
      cursor: { y: false },
      axes: [
        { ...axis, space: 70, size: 32, values: tickLabels },
        {
          ...axis,
          values: (_, ticks) => ticks.map(tick => number(tick, 6)),
          size: (_, labels) => 14 + 7 * Math.max(2, ...(labels ?? []).map(text => text.length)),
        },
      ],
      hooks: { drawClear: [shadeAhead], draw: [describeWindow] },
    }, [times, ...keys.map(() => times.map(() => null))], part("chart"));
    // uPlot follows a mouse alone.
    const follow = ({ touches: [{ clientX, clientY }] }) => {
      const { left, top, width } = chart.over.getBoundingClientRect();
      chart.setCursor({ left: Math.min(Math.max(clientX - left, 0), width), top: clientY - top });
    };
    for (const kind of ["touchstart", "touchmove"]) chart.over.addEventListener(kind, follow, { passive: true });
    new ResizeObserver(() => chart.setSize(size())).observe(part("chart"));
  }

  function shownSteps() {
    const { min, max } = chart.scales.x;
    const from = Math.min(firstStep(step => times[step] >= min), last);
    return [from, Math.max(firstStep(step => times[step] > max) - 1, from)];
  }

  function showSteps(from, to) {
    const length = Math.min(Math.max(to - from, 1), last);
    from = Math.min(Math.max(from, 0), last - length);
    state.placed = true;
    chart.setScale("x", { min: times[from], max: times[from + length] });
  }

  function showDays(first, final) {
    const from = firstStep(step => dayOf(step) >= first);
    showSteps(from, firstStep(step => dayOf(step) > final) - 1);
  }

  function zoom(factor) {
    const [from, to] = shownSteps(), length = Math.max((to - from) * factor, FEWEST_STEPS);
    const start = Math.round((from + to - length) / 2);
    showSteps(start, start + Math.round(length));
  }

  function pan(direction) {
    const [from, to] = shownSteps(), by = direction * (to - from + 1);
    showSteps(from + by, to + by);
  }

  /** Put the dates on show in their fields, and say how large the errors between them are. */
  function describeWindow() {
    const [from, to] = shownSteps(), view = data.views[state.view];
    for (const [id, step] of [["from", from], ["to", to]]) {
      if (document.activeElement !== part(id)) part(id).value = dayOf(step);
    }
    const column = key => chart.data[keys.indexOf(key) + 1], y = column("y");
    const measure = view.rows[state.row].at(-1), steps = [];
    for (let step = from; step <= to && view.blocks[state.row]; step++) {
      if (y[step] !== null && column("forecast")[step] !== null) steps.push(step);
    }
    const sum = (among, term) => among.reduce((total, step) => total + term(step), 0);
    const error = key => {
      const own = column(key), miss = step => Math.abs(own[step] - y[step]);
      const among = steps.filter(step => own[step] !== null && (y[step] || measure === "WAPE"));
      const found = measure === "WAPE"
        ? sum(among, miss) / sum(among, step => Math.abs(y[step]))
        : sum(among, step => miss(step) / Math.abs(y[step])) / among.length;
      return Number.isFinite(found) ? share(found) : "–";
    };
    const inside = step => column("lower")[step] <= y[step] && y[step] <= column("upper")[step];
    let text = "Nothing was scored between these dates.";
    if (!view.blocks[state.row]) {
      text = "This chart is left out, to keep the page small.";
    } else if (steps.length) {
      text = `Between these dates: ${measure} ${error("forecast")}, against ${error("naive")} for `;
      text += data.series[keys.indexOf("naive")][1];
      if (data.interval !== null) text += `; ${share(sum(steps, inside) / steps.length)} in the interval`;
      text += ".";
    }
    part("window").textContent = text;
  }

  async function showNode(row) {
    const asked = ++state.asked, block = data.views[state.view].blocks[row];
    const values = block ? await decode(block) : keys.map(() => times.map(() => null));
    if (asked !== state.asked) return;
    const steps = state.placed ? shownSteps() : [data.first, data.last ?? last];
    state.row = row;
    part("node").value = row;
    chart.batch(() => {
      chart.setData([times, ...values]);
      showSteps(...steps);
    });
    for (const line of part("nodes").tBodies[0].rows) {
      line.classList.toggle("chosen", +line.dataset.row === row);
    }
  }

  // The table

  function fillTable() {
    const { rows } = data.views[state.view], wanted = part("search").value.trim().toLowerCase();
    const found = [...data.ids.keys()].filter(row => data.ids[row].toLowerCase().includes(wanted));
    if (state.sort !== null) {
      const key = row => (state.sort < 0 ? data.ids[row] : rows[row][state.sort]);
      const { compare } = new Intl.Collator("en", { numeric: true });
      const order = (a, b) => (typeof a === "string" ? compare(a, b) : a - b) * (state.down ? -1 : 1);
      found.sort((a, b) => (key(a) === null) - (key(b) === null) || (key(a) === null ? 0 : order(key(a), key(b))));
    }
    const body = part("nodes").tBodies[0];
    body.replaceChildren();
    for (const row of found.slice(0, MOST_ROWS)) {
      const line = add(body, "tr", { className: row === state.row ? "chosen" : "" });
      line.dataset.row = row;
      line.onclick = () => showNode(row).then(() => part("chart").scrollIntoView({ block: "nearest" }));
      add(add(add(line, "th"), "button"), "bdi", { textContent: data.ids[row] });
      data.columns.forEach(({ kind, spare }, position) => {
        const value = rows[row][position];
        const textContent = value === null ? "–" : FORMATS[kind](value, rows[row]);
        add(line, "td", { textContent, className: spare ? "spare" : "" });
      });
    }
    const rest = found.length > MOST_ROWS ? ` The first ${MOST_ROWS} are listed: sort or search for others.` : "";
    part("found").textContent = `${number(found.length, 9)} of ${number(data.ids.length, 9)} nodes.${rest}`;
  }

  function createTable() {
    const head = add(part("nodes").tHead, "tr");
    [{ title: "Node", kind: "text" }, ...data.columns].forEach(({ title, kind, spare }, position) => {
      const cell = add(head, "th", { className: spare ? "spare" : "" });
      add(cell, "button", { textContent: title }).onclick = () => {
        state.down = state.sort === position - 1 ? !state.down : kind !== "text";
        state.sort = position - 1;
        for (const other of head.cells) other.removeAttribute("aria-sort");
        cell.setAttribute("aria-sort", state.down ? "descending" : "ascending");
        fillTable();
        part("nodes").parentElement.scrollTop = 0;
      };
    });
    fillTable();
  }

  function connect() {
    data.ids.forEach((id, row) => add(part("node"), "option", { textContent: id, value: row }));
    data.views.forEach(({ name }, view) => add(part("view"), "option", { textContent: name, value: view }));
    part("view").parentElement.hidden = data.views.length < 2;
    part("node").onchange = event => showNode(+event.target.value);
    part("view").onchange = event => {
      state.view = +event.target.value;
      fillTable();
      showNode(state.row);
    };
    part("search").oninput = fillTable;
    for (const field of [part("from"), part("to")]) {
      Object.assign(field, { min: dayOf(0), max: dayOf(last) });
      field.onchange = () => {
        if (!field.value || !field.validity.valid) return;
        const [from, to] = [part("from").value, part("to").value];
        if (from <= to) showDays(from, to); else showDays(field.value, field.value);
      };
    }
    part("earlier").onclick = () => pan(-1);
    part("later").onclick = () => pan(1);
    part("closer").onclick = () => zoom(0.5);
    part("wider").onclick = () => zoom(2);
    part("whole").onclick = () => showSteps(0, last);
    for (const link of document.querySelectorAll("a[data-node]")) {
      link.onclick = async () => {
        const row = data.nodes.indexOf(+link.dataset.node);
        if (row < 0) return;
        state.view = part("view").value = 0;
        fillTable();
        await showNode(row);
        if (link.dataset.day) showDays(link.dataset.day, link.dataset.day);
      };
    }
  }

  part("interactive").hidden = false;
  createChart();
  createTable();
  connect();
  showNode(Math.max(data.nodes.indexOf(data.node), 0)).then(() => { part("static").hidden = true; });
})();
