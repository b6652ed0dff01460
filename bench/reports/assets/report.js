for (const plot of document.querySelectorAll(".plot")) {
  draw(plot, JSON.parse(plot.nextElementSibling.textContent));
}
