const AT_ONCE = 20;
document.querySelectorAll(".plot").forEach((plot, index) => {
  const show = () => draw(plot, JSON.parse(plot.nextElementSibling.textContent));
  if (index < AT_ONCE) show(); else setTimeout(show);
});
