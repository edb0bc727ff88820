// Unpacks plotly.js and the charts' data, which are in the page as gzip, and draws the charts.
"use strict";

const PRINT_WIDTH = 680;  // in pixels: A4 in portrait, less its margins

async function unpack(id) {
  const bytes = Uint8Array.from(atob(document.getElementById(id).textContent), c => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).text();
}

async function main() {
  const library = document.createElement("script");
  library.textContent = await unpack("plotly");
  document.head.append(library);
  const arrays = JSON.parse(await unpack("arrays"));
  const withArrays = (_, value) => (value?.array === undefined ? value : arrays[value.array]);
  const { charts, axis, periods } = JSON.parse(await unpack("charts"), withArrays);
  const figures = [...document.querySelectorAll("figure.chart")].map((element, k) => ({
    chart: charts[k],
    plot: element.querySelector(".plot"),
    view: element.querySelector("select.view"),
    period: element.querySelector("select.period"),
    legend: element.querySelector(".legend"),
    note: element.querySelector(".of-view"),
    hidden: new Set(),
  }));
  const touch = matchMedia("(pointer: coarse)").matches;
  let range = periods[0];
  let printing = false;

  // The shared range, cut to the days that a chart has. One with none of those days shows its own.
  function rangeOf({ extent }) {
    if (!extent) return range;
    if (!range || range[1] <= extent[0] || range[0] >= extent[1]) return extent;
    return [range[0] > extent[0] ? range[0] : extent[0], range[1] < extent[1] ? range[1] : extent[1]];
  }

  function withHover(trace, unit) {
    if (trace.hovertemplate || trace.hoverinfo === "skip") return trace;
    const value = `%{${trace.customdata ? "customdata" : "y"}:,.5~r}`;
    const hovertemplate = `${value} ${unit.replaceAll("%", "&#37;")}${trace.text ? " %{text}" : ""}`;
    return { ...trace, hovertemplate };
  }

  function draw(figure) {
    const { chart, plot, view, hidden } = figure;
    const shown = chart.views[view ? view.selectedIndex : 0];
    const own = structuredClone({ ...chart.layout, ...shown.layout });
    const ends = rangeOf(chart);
    const time = chart.over_time ? { ...axis, ...(ends ? { range: [...ends] } : {}) } : {};
    const layout = {
      height: 340,
      margin: { l: 8, r: 16, t: 30, b: 8 },
      font: { family: "system-ui, sans-serif", size: 12, color: "#1f2730" },
      hovermode: "x unified",
      hoverlabel: { namelength: -1 },
      // On a touch screen, a drag must still scroll the page. The toolbar has zoom and pan.
      dragmode: touch ? false : "zoom",
      showlegend: false,
      ...(printing ? { width: PRINT_WIDTH } : { autosize: true }),
      ...own,
      xaxis: { automargin: true, showgrid: false, zeroline: false, ...time, ...own.xaxis },
      yaxis: {
        automargin: true, fixedrange: true, exponentformat: "none", separatethousands: true,
        title: { text: shown.unit, standoff: 6 }, ...own.yaxis,
      },
    };
    const config = {
      responsive: true, displayModeBar: true, displaylogo: false,
      // plotly takes a single tap for a double click, which would reset the zoom.
      doubleClick: matchMedia("(any-pointer: coarse)").matches ? false : "autosize",
      modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
    };
    const traces = shown.traces.map(trace =>
      ({ ...withHover(trace, shown.unit), visible: !hidden.has(trace.name) }));
    figure.note.textContent = shown.note;
    return Plotly.react(plot, traces, layout, config);
  }

  // On a phone, plotly's own legend would take most of the chart's height.
  function label(figure) {
    const { traces } = figure.chart.views[figure.view ? figure.view.selectedIndex : 0];
    const named = traces.filter(trace => trace.name && trace.showlegend !== false);
    figure.legend.replaceChildren(...named.map(({ name, fillcolor, line }) => {
      const [button, key] = ["button", "i"].map(tag => document.createElement(tag));
      const dash = { solid: "solid", dot: "dotted" }[line.dash ?? "solid"] ?? "dashed";
      key.style.borderTop = fillcolor ? `10px solid ${fillcolor}` : `2px ${dash} ${line.color}`;
      button.append(key, new DOMParser().parseFromString(name, "text/html").body.textContent);
      button.ariaPressed = !figure.hidden.has(name);
      button.addEventListener("click", () => {
        if (!figure.hidden.delete(name)) figure.hidden.add(name);
        button.ariaPressed = !figure.hidden.has(name);
        draw(figure);
      });
      return button;
    }));
  }

  function zoom(to, period, source) {
    range = to;
    for (const figure of figures.filter(({ chart }) => chart.over_time)) {
      if (figure.period) figure.period.selectedIndex = period;
      if (figure !== source) draw(figure);
    }
  }

  function choose(source) {
    for (const figure of figures) {
      const linked = source.chart.choice === "Run" && figure.chart.choice === "Run";
      const index = [...(figure.view?.options ?? [])].findIndex(o => o.value === source.view.value);
      if (figure === source || (linked && index >= 0)) {
        figure.view.selectedIndex = index;
        label(figure);
        draw(figure);
      }
    }
  }

  function fitViewBox(plot) {
    for (const svg of plot.querySelectorAll(".main-svg")) {
      svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
    }
  }

  for (const [event, state] of [["beforeprint", true], ["afterprint", false]]) {
    addEventListener(event, () => {
      printing = state;
      for (const figure of figures.filter(({ plot }) => plot.data)) {
        draw(figure);
        fitViewBox(figure.plot);
      }
    });
  }

  for (const figure of figures) {
    figure.plot.textContent = "";
    label(figure);
    await draw(figure);
    fitViewBox(figure.plot);
    figure.plot.on("plotly_afterplot", () => fitViewBox(figure.plot));
    figure.view?.addEventListener("change", () => choose(figure));
    figure.period?.addEventListener("change", ({ target: { selectedIndex } }) =>
      zoom(periods[selectedIndex], selectedIndex));
    if (figure.chart.over_time) {
      figure.plot.on("plotly_relayout", change => {
        if (Object.keys(change).some(key => key.startsWith("xaxis."))) {
          zoom([...figure.plot.layout.xaxis.range], periods.length, figure);
        }
      });
    }
    await new Promise(resolve => setTimeout(resolve));  // lets the page scroll meanwhile
  }
  document.body.dataset.drawn = "";
}

main();
