// Lays the report out. It follows panels.js within one script, and so imports nothing.

const sections = JSON.parse(document.getElementById("sections").textContent);
const parts = sections.map(({ title }, index) => {
  const part = element("div", "part");
  const section = element("section", "", element("h2", "chapter", title), part);
  const link = element("a", "", title.replace("Receiver ", ""));
  section.id = `section-${index}`;
  link.href = `#${section.id}`;
  document.querySelector("nav").append(link);
  document.querySelector("main").append(section);
  return part;
});

const progress = element("p", "progress");
document.body.append(progress);
for (const [index, part] of parts.entries()) {
  progress.textContent = `Drawing ${index + 1} of ${parts.length}…`;
  await drawPanels(part, sections[index].panels);
  await new Promise((resume) => setTimeout(resume)); // let what is done be seen
}
progress.remove();
document.body.dataset.drawn = "all";
