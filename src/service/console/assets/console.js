// Uploads with progress, questions before risky posts, and pages that keep themselves fresh.

const MAY_HOLD_A_PEDIGREE = ["pedigree", "update", "month", "named"];

/** @param {string} text @returns {Document} */
function parse(text) {
  return new DOMParser().parseFromString(text, "text/html");
}

/** @param {Node | string} content */
function showOutcome(content) {
  const outcome = document.querySelector("#outcome");
  outcome?.replaceChildren(content);
  outcome?.scrollIntoView({ block: "nearest" });
}

/** @param {HTMLFormElement} form @returns {URL} */
function addressWithOptions(form) {
  const address = new URL(form.action);
  document.querySelectorAll("form.options").forEach((options) => {
    if (!(options instanceof HTMLFormElement)) return;
    new FormData(options).forEach((value, name) => {
      const applies = name !== "repair" || MAY_HOLD_A_PEDIGREE.includes(form.id);
      if (value !== "" && applies) address.searchParams.append(name, String(value).replaceAll("\r\n", "\n"));
    });
  });
  return address;
}

/** @param {HTMLFormElement} form */
function upload(form) {
  const bar = form.querySelector("progress");
  if (!bar) return;
  const [request, address] = [new XMLHttpRequest(), addressWithOptions(form)];
  bar.hidden = false;
  request.upload.onprogress = (event) => (bar.value = event.loaded / event.total);
  // The service is now reading the file, for a time that is not known.
  request.upload.onload = () => bar.removeAttribute("value");
  request.onloadend = () => {
    bar.hidden = true;
    const page = parse(request.responseText);
    if (request.status !== 200) {
      form.reset();
      showOutcome(page.querySelector(".problem") ?? "The upload was cut off. Check the connection and try again.");
    } else if (request.responseURL !== address.href) {
      location.assign(request.responseURL);
    } else {
      document.querySelector("main")?.replaceWith(page.querySelector("main") ?? "");
      scrollTo(0, 0);
    }
  };
  request.open("POST", address);
  request.send(new FormData(form));
}

/** @param {Event} event @returns {HTMLFormElement | null} */
function dropZone(event) {
  return event.target instanceof Element ? event.target.closest("form.drop") : null;
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement)) return;
  const isUpload = form.matches(".drop, .upload");
  if (isUpload || (form.dataset.confirm && !confirm(form.dataset.confirm))) event.preventDefault();
  if (isUpload) upload(form);
});

/** @param {Element} button */
function offerSelectingAll(button) {
  const field = button.closest("fieldset");
  const tally = field?.querySelector("output");
  if (!field || !tally) return;
  const boxes = [...field.querySelectorAll("input")];
  const chosen = () => boxes.filter((box) => box.checked).length;
  const show = () => {
    tally.textContent = `${chosen()} of ${boxes.length} chosen`;
    button.textContent = chosen() < boxes.length ? "Select all" : "Select none";
  };
  button.addEventListener("click", () => {
    const isWanted = chosen() < boxes.length;
    for (const box of boxes) box.checked = isWanted;
    show();
  });
  field.addEventListener("change", show);
  show();
}

document.querySelectorAll("[data-select-all]").forEach(offerSelectingAll);

document.addEventListener("dragover", (event) => {
  if (dropZone(event)) event.preventDefault();
  dropZone(event)?.classList.add("over");
});

document.addEventListener("dragleave", (event) => dropZone(event)?.classList.remove("over"));

document.addEventListener("drop", (event) => {
  const zone = dropZone(event);
  const input = zone?.querySelector("input");
  if (!zone || !input || !event.dataTransfer) return;
  event.preventDefault();
  zone.classList.remove("over");
  input.files = event.dataTransfer.files;
  zone.requestSubmit();
});

/** @returns {Promise<void>} */
async function refresh() {
  const live = document.querySelector("#live[data-live]");
  if (!live) return;
  const text = await fetch(location.href).then((answer) => answer.text(), () => "");
  const fresh = parse(text).querySelector("#live");
  if (fresh) {
    const hadFocus = live.contains(document.activeElement);
    live.replaceWith(fresh);
    const control = fresh.querySelector("button, a");
    if (hadFocus && control instanceof HTMLElement) control.focus();
  }
  setTimeout(refresh, 700);
}

setTimeout(refresh, 300);
