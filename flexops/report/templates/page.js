for (const figure of document.querySelectorAll("figure")) {
  const {data, layout} = JSON.parse(figure.firstElementChild.textContent);
  Plotly.newPlot(figure, data, layout, {
    responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]],
  });
}

// A chart's layout.meta holds, for each option, the points of its last trace.
for (const choice of document.querySelectorAll(".choice")) {
  choice.querySelector("select").onchange = ({target}) => {
    for (const figure of choice.querySelectorAll("figure")) {
      Plotly.restyle(figure, figure.layout.meta[target.selectedIndex], figure.data.length - 1);
    }
  };
}

for (const grid of document.querySelectorAll(".grid")) {
  const body = grid.querySelector("tbody"), headings = grid.querySelectorAll("thead th");
  grid.querySelector("input")?.addEventListener("input", ({target}) => {
    const wanted = target.value.toLowerCase();
    for (const row of body.rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  });
  headings.forEach((heading, column) => heading.querySelector("button")?.addEventListener("click", () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const text = row => row.cells[column].textContent, value = row => Number(text(row).replaceAll(",", ""));
    const order = heading.matches(".text")
      ? (a, b) => text(a).localeCompare(text(b), undefined, {numeric: true})
      : (a, b) => value(a) - value(b);
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => sign * order(a, b)));
  }));
}
