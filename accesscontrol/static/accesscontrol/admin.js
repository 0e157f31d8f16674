/* Makes the inputs of our forms follow one another, and gives the pickers names for screen readers. */
"use strict";
{
    const all = (selector, within = document) => Array.from(within.querySelectorAll(selector));

    function showRow(input, fits) {
        const line = input.closest(".form-row");
        line.classList.toggle("hidden", !fits && !line.classList.contains("errors"));
    }

    function clearPicker(picker) {
        django.jQuery(picker).val(null).trigger("change").find("option[value!='']").remove();
    }

    /* Django's autocomplete reads a picker's `dataset` for each search. */
    function followModel(model) {
        const [row, role, tenant, preview] = ["row", "role", "tenant", "preview"].map(
            name => model.form.querySelector(`[data-access-${name}]`)
        );

        function follow() {
            for (const box of all("input[data-models]", model.form)) {
                const fits = box.dataset.models.split(" ").includes(model.value);
                box.disabled = !fits;
                box.closest("label").parentElement.hidden = !fits;
            }
            for (const boxes of all("div.access-boxes", model.form)) {
                showRow(boxes, boxes.querySelector("input:enabled") !== null);
            }
            if (row) {
                [row.dataset.appLabel, row.dataset.modelName] = model.value.split(".");
                showRow(row, model.value !== "");
                if (role) {
                    role.dataset.fieldName = row.value ? `given:${model.value}:${row.value}` : "given";
                }
                if (tenant) {
                    showRow(tenant, tenant.dataset.accessTenant.split(" ").includes(model.value) && !row.value);
                }
                if (preview) {
                    preview.hidden = Boolean(row.value);
                }
            }
        }

        model.addEventListener("change", () => {
            if (row) {
                // A key means another row in another model.
                clearPicker(row);
            }
            follow();
        });
        django.jQuery(row).on("change", follow);
        follow();
    }

    function setOptions(select, options) {
        select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
    }

    function buildCondition(builder, model) {
        const described = JSON.parse(builder.dataset.accessFields);
        const label = () => (model ? model.value : builder.dataset.accessFor);
        const lines = all(".access-line", builder).map(element => {
            const [field, comparison] = ["field", "comparison"].map(it => element.querySelector(`[data-access-${it}]`));
            const values = Object.fromEntries(all("[data-access-value]", element).map(it => [it.dataset.accessValue, it]));
            const chosen = () => (described[label()] || []).find(each => each.name === field.value);
            return {element, field, comparison, values, chosen};
        });

        function show() {
            lines.forEach(({element, field, comparison, values, chosen}, number) => {
                const found = chosen();
                const takesValue = found && found.comparisons.some(([key, , takes]) => takes && key === comparison.value);
                const kind = {choice: "choice", boolean: "choice", user: "row", related: "row"}[found?.kind] || "text";
                element.hidden = number > 0 && !field.value && !lines[number - 1].field.value;
                comparison.hidden = !found;
                for (const [name, input] of Object.entries(values)) {
                    input.disabled = input.parentElement.hidden = !takesValue || name !== kind;
                }
                values.choice.multiple = comparison.value === "in";
                values.text.type = {date: "date", datetime: "datetime-local"}[found?.kind] || "text";
                values.row.dataset.fieldName = `value:${label()}:${field.value}`;
            });
            showRow(builder, label() !== "");
        }

        for (const {field, comparison, values, chosen} of lines) {
            field.addEventListener("change", () => {
                setOptions(comparison, chosen()?.comparisons || []);
                values.choice.multiple = false;
                setOptions(values.choice, chosen()?.choices || []);
                values.text.value = "";
                clearPicker(values.row);
                show();
            });
            comparison.addEventListener("change", show);
        }
        model?.addEventListener("change", () => {
            for (const {field} of lines) {
                setOptions(field, [["", field.options[0].text], ...(described[label()] || []).map(it => [it.name, it.label])]);
            }
            show();
        });
        show();
    }

    /* Whoever may do anything else to something has to be able to open it. The tick can be taken off again. */
    function bringView(boxes) {
        const view = boxes.querySelector("input[value=view]");
        boxes.addEventListener("change", ({target}) => {
            if (view && !view.disabled && target.checked && target.value !== "add") {
                view.checked = true;
            }
        });
    }

    /* Select2 hides the element that the label is for, and names its own after what is chosen. */
    function namePicker(picker) {
        const name = picker.getAttribute("aria-label") || picker.labels[0]?.textContent || picker.name;
        for (const element of all("[role=combobox], [role=textbox], [role=searchbox]", picker.nextElementSibling)) {
            element.removeAttribute("aria-labelledby");
            element.setAttribute("aria-label", name.trim());
        }
        django.jQuery(picker).on("select2:open", () => {
            for (const element of all(".select2-dropdown [role=searchbox], .select2-dropdown [role=listbox]")) {
                element.setAttribute("aria-label", name.trim());
            }
            const list = document.querySelector(".select2-dropdown [role=listbox]");
            picker.nextElementSibling.querySelector("[role=combobox]").setAttribute("aria-controls", list.id);
        });
    }

    /* Django starts its pickers when jQuery is ready, which can be after the page has loaded. This queues behind it. */
    function namePickers(within) {
        window.django?.jQuery?.(() => all("select.access-picker.select2-hidden-accessible", within).forEach(namePicker));
    }

    /* The label of Django's search box is a picture. */
    function nameSearchBox() {
        const picture = document.querySelector("label[for=searchbar] img");
        if (picture) {
            document.getElementById("searchbar").setAttribute("aria-label", picture.alt);
        }
    }

    document.addEventListener("DOMContentLoaded", () => {
        const model = document.querySelector("[data-access-model]");
        if (model) {
            followModel(model);
        }
        all(".access-condition").forEach(builder => buildCondition(builder, model));
        // Django puts a widget's attributes on each box, and only its class on the div around them.
        all("div.access-boxes").filter(boxes => boxes.querySelector("[data-access-gives]")).forEach(bringView);
        namePickers(document);
        nameSearchBox();
    });
    document.addEventListener("formset:added", ({target}) => namePickers(target));
}
